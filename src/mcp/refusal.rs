//! A refusal as a JSON-RPC error, for `mcp.refusals = "jsonrpc"`.

use bytes::Bytes;
use serde_json::{Value, json};

use super::Message;
use crate::policy::{Denial, Mcp, McpRefusals};

/// In the range that JSON-RPC leaves to servers.
const REFUSED: i32 = -32003;

/// `details` is the error as HTTP would have told it. Returns `None` for one that stays so: a client
/// must see a 401 to sign in again, and a 404 to start a new session.
pub fn refusal(mcp: &Mcp, message: &Message, denial: &Denial, details: Value) -> Option<Bytes> {
    if mcp.refusals == McpRefusals::Http || !denial.is_of_rights() {
        return None;
    }
    let error = json!({ "code": REFUSED, "message": details["message"], "data": details });
    Some(
        json!({ "jsonrpc": "2.0", "id": message.request_id()?, "error": error }).to_string().into(),
    )
}
