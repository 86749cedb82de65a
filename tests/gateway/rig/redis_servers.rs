//! Redis by itself, as a cluster and behind Sentinel, thrown away afterwards.

use std::process::Command;

use super::{Process, eventually, free_port};

pub struct Redis {
    pub url: String,
    pub process: Process,
    port: u16,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::with("", &[])
    }

    /// `settings` are lines of its configuration file.
    fn with(settings: &str, flags: &[&str]) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        std::fs::write(
            folder.path().join("redis.conf"),
            format!("bind 127.0.0.1\nport {port}\n{settings}"),
        )
        .unwrap();
        let mut command = Command::new("redis-server");
        command.arg("./redis.conf").args(flags).current_dir(&folder);
        Self {
            url: format!("redis://127.0.0.1:{port}"),
            process: Process::listening(command, port),
            port,
            _folder: folder,
        }
    }

    /// A promotion closes all its connections, which may include this one.
    pub fn is_primary(&self) -> bool {
        try_to_tell(&self.url, "INFO replication").is_ok_and(|info| info.contains("role:master"))
    }

    /// Returns once it has the primary's data.
    fn replicates(&self) {
        eventually("it replicates", || {
            tell(&self.url, "INFO replication").contains("master_link_status:up")
        });
    }
}

/// Gives Redis's answer as text.
pub fn tell(url: &str, command: &str) -> String {
    try_to_tell(url, command).unwrap()
}

fn try_to_tell(url: &str, command: &str) -> redis::RedisResult<String> {
    let words = Vec::from_iter(command.split(' '));
    let mut link = redis::Client::open(url)?.get_connection()?;
    Ok(format!("{:?}", redis::cmd(words[0]).arg(&words[1..]).query::<redis::Value>(&mut link)?))
}

fn hosts(servers: &[Redis]) -> String {
    Vec::from_iter(servers.iter().map(|server| format!("127.0.0.1:{}", server.port))).join(",")
}

pub struct RedisCluster {
    pub nodes: Vec<Redis>,
}

impl RedisCluster {
    /// Three primaries.
    pub fn start() -> Self {
        Self::with_shards(&["0 5460", "5461 10922", "10923 16383"])
    }

    /// A primary for each range of slots.
    pub fn with_shards(ranges: &[&str]) -> Self {
        let mut cluster = Self { nodes: Vec::new() };
        for slots in ranges {
            tell(&cluster.add_node().url, &format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        let is_up = |node: &Redis| tell(&node.url, "CLUSTER INFO").contains("cluster_state:ok");
        eventually("the cluster is up", || cluster.nodes.iter().all(is_up));
        cluster
    }

    fn add_node(&mut self) -> &Redis {
        let bus = free_port();
        let node = Redis::with(
            &format!(
                "cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 1500\nrepl-diskless-sync-delay 0"
            ),
            &[],
        );
        for other in &self.nodes {
            tell(&other.url, &format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port));
        }
        self.nodes.push(node);
        self.nodes.last().unwrap()
    }

    pub fn add_replica_of_first(&mut self) {
        let primary = String::from_iter(tell(&self.nodes[0].url, "CLUSTER MYID").split('"').nth(1));
        let replica = self.add_node();
        eventually("it knows the primary", || {
            tell(&replica.url, "CLUSTER NODES").contains(&primary)
        });
        tell(&replica.url, &format!("CLUSTER REPLICATE {primary}"));
        replica.replicates();
        eventually("all know it", || {
            self.nodes.iter().all(|node| tell(&node.url, "CLUSTER NODES").contains("slave"))
        });
    }

    pub fn url(&self) -> String {
        format!("redis+cluster://{}", hosts(&self.nodes[..3]))
    }
}

pub struct RedisSentinels {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: [Redis; 3],
}

impl RedisSentinels {
    /// The primary is called `main`.
    pub fn start() -> Self {
        let primary = Redis::with("repl-diskless-sync-delay 0", &[]);
        let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", primary.port), &[]);
        replica.replicates();
        let settings = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000",
            primary.port
        );
        let sentinels = [(); 3].map(|()| Redis::with(&settings, &["--sentinel"]));
        let knows_all = |it: &Redis| {
            tell(&it.url, "SENTINEL REPLICAS main").contains(&replica.port.to_string())
                && tell(&it.url, "SENTINEL SENTINELS main").matches("runid").count() == 2
        };
        eventually("the sentinels know each other", || sentinels.iter().all(knows_all));
        Self { primary, replica, sentinels }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/main", hosts(&self.sentinels))
    }
}
