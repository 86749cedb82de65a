//! What a configuration may say, but probably does not mean.

use super::{Access, Config};
use crate::directory::Role;
use crate::policy::Exposure;

impl Config {
    pub(super) fn find_warnings(&self, access: &Access) -> Vec<String> {
        let routes = self.router.routes();
        let mut warnings = self.store.warnings.clone();
        for open in
            routes.iter().filter(|route| route.exposure == Exposure::Public && route.path.open)
        {
            let mut enclosed = routes.iter().filter(|route| {
                route.exposure != Exposure::Public
                    && (open.host.is_none() || route.host.is_none() || open.host == route.host)
                    && open.path.encloses(&route.path)
            });
            warnings.extend(enclosed.next().map(|inner| {
                format!(
                    "the public wildcard {} encloses protected routes such as {}: a path that they miss is open to everyone",
                    open.label(),
                    inner.label()
                )
            }));
        }
        let simplified = |name: &str| name.to_lowercase().replace(['_', '-'], "");
        for route in routes {
            for pin in [&access.board_param, &access.organization_param] {
                let near = |name: &&str| name != pin && simplified(name) == simplified(pin);
                warnings.extend(route.path.parameters().find(near).map(|name| {
                    format!("{} has {{{name}}}, not {{{pin}}}, so it is not pinned", route.label())
                }));
            }
        }
        if self.rules.check_role(&Role::default()).is_err() {
            warnings.push(
                "[roles] has no \"member\", so a user with the default role holds nothing".into(),
            );
        }
        warnings.extend(self.jwt.iter().flat_map(super::Jwt::warnings));
        warnings
    }
}
