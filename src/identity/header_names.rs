//! The header names by which a client could mislead the app.

/// Declares a list, and a test for it that is as quick as a `match`.
macro_rules! listed {
    ($(#[$meta:meta])* $list:ident, $test:ident: $($name:literal,)+) => {
        $(#[$meta])*
        pub const $list: &[&str] = &[$($name),+];

        pub fn $test(name: &str) -> bool {
            matches!(name, $($name)|+)
        }
    };
}

listed! {
    /// Headers by which some framework lets a client name another method or target.
    REDIRECTIONS, redirects_the_app:
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-original-method",
    "x-forwarded-method",
    "x-original-url",
    "x-original-uri",
    "x-original-path",
    "x-rewrite-url",
    "x-rewrite-uri",
    "x-override-url",
    "x-forwarded-uri",
    "x-forwarded-url",
    "x-forwarded-path",
    "x-envoy-original-path",
    "x-replaced-path",
    "x-invoke-path",
    "x-matched-path",
    "x-middleware-subrequest",
    "x-middleware-rewrite",
    "x-waws-unencoded-url",
    "unencoded-url",
    "request-uri",
    "script-name",
    "path-info",
    // CGI turns this one into `HTTP_PROXY`.
    "proxy",
}

listed! {
    CLIENT_DESCRIPTIONS, is_client_description:
    "forwarded",
    "forwarded-for",
    "x-real-ip",
    "x-client-ip",
    "client-ip",
    "true-client-ip",
    "x-true-client-ip",
    "x-cluster-client-ip",
    "x-originating-ip",
    "x-remote-ip",
    "x-remote-addr",
    "remote-addr",
    "x-proxyuser-ip",
    "proxy-client-ip",
    "wl-proxy-client-ip",
    "cf-connecting-ip",
    "cf-connecting-ipv6",
    "cf-pseudo-ipv4",
    "cf-visitor",
    "fastly-client-ip",
    "fastly-ssl",
    "fly-client-ip",
    "x-appengine-user-ip",
    "x-azure-clientip",
    "x-azure-socketip",
    "x-envoy-external-address",
    "x-vercel-forwarded-for",
    "cloudfront-viewer-address",
    "cloudfront-forwarded-proto",
    "x-original-forwarded-for",
    "x-original-for",
    "x-original-host",
    "x-original-proto",
    "x-host",
    "x-http-host-override",
    "x-scheme",
    "x-url-scheme",
    "front-end-https",
    "x-arr-ssl",
    // Some Python apps take their own path prefix from this one.
    "x-script-name",
}

/// Headers in which a proxy states the client's address, host or scheme.
pub fn describes_the_client(name: &str) -> bool {
    name.starts_with("x-forwarded") || is_client_description(name)
}
