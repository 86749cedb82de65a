//! What a configuration may say, but probably does not mean.

use super::routes::Access;
use crate::directory::Role;
use crate::policy::{Exposure, Route, Rules};

pub(super) fn find(routes: &[Route], rules: &Rules, access: &Access) -> Vec<String> {
    let mut warnings = Vec::new();
    let is_open = |route: &&Route| route.exposure == Exposure::Public && route.path.open;
    for open in routes.iter().filter(is_open) {
        let mut enclosed = routes.iter().filter(|route| {
            route.exposure != Exposure::Public
                && (open.host.is_none() || route.host.is_none() || open.host == route.host)
                && open.path.encloses(&route.path)
        });
        if let Some(inner) = enclosed.next().map(Route::label) {
            let open = open.label();
            warnings.push(format!("the public wildcard {open} encloses protected routes such as {inner}: a path that they miss is open to everyone"));
        }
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
    if rules.check_role(&Role::default()).is_err() {
        let warning = "[roles] has no \"member\", so a user with the default role holds nothing";
        warnings.push(warning.into());
    }
    warnings
}
