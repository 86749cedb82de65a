files["src"] = { std = "lua51", read_globals = { "redis", "cmsgpack", "KEYS", "ARGV" } }
files["benches"] = { std = "luajit", globals = { "wrk", "init", "request", "response", "done" } }
