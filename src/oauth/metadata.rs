//! What a client says of itself.

use serde_json::Value;

use super::error::{ErrorCode, OAuthError};
use crate::policy::is_usable_redirect;
use crate::token::{Client, ClientSource};

const MAX_REDIRECT_URIS: usize = 10;
const MAX_NAME_CHARS: usize = 100;

/// Reads client metadata (RFC 7591, section 2). Real clients list more than they use, so what we
/// cannot use is left out, and refuses nobody.
pub fn read_metadata(
    id: String,
    source: ClientSource,
    metadata: &Value,
) -> Result<Client, OAuthError> {
    if !metadata.is_object() {
        return Err(ErrorCode::InvalidClientMetadata.because("the metadata must be a JSON object"));
    }
    let listed =
        metadata["redirect_uris"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let redirect_uris =
        Vec::from_iter(listed.filter(|uri| is_usable_redirect(uri)).map(String::from));
    if !(1..=MAX_REDIRECT_URIS).contains(&redirect_uris.len()) {
        let why = format!(
            "redirect_uris needs 1 to {MAX_REDIRECT_URIS} of at most 500 bytes that are https, http on loopback, or an app's own scheme"
        );
        return Err(ErrorCode::InvalidRedirectUri.because(why));
    }
    let name = metadata["client_name"].as_str().unwrap_or_default().replace(char::is_control, " ");
    let name = Some(String::from_iter(name.trim().chars().take(MAX_NAME_CHARS)))
        .filter(|name| !name.is_empty());
    Ok(Client { id, name: name.unwrap_or("An unnamed client".into()), redirect_uris, source })
}
