//! What a client and an app do in one case, drawn from its seed.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::ends::{Protocol, Reader, Writer};

/// Every body is a stretch of this, so a lost or repeated piece shows.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut random = StdRng::seed_from_u64(0);
    (0..1 << 19).flat_map(|_| random.random::<u64>().to_le_bytes()).collect()
});

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Order {
    Together,
    WriteFirst,
    ReadFirst,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ending {
    Finish,
    /// Finishes, and closes its sending side. A WebSocket always does.
    HalfClose,
    /// Breaks off before its body's end.
    Reset,
}

#[derive(Debug, Clone)]
pub struct Script {
    pub protocol: Protocol,
    offset: usize,
    /// Each piece's size, and the pause before it.
    pieces: Vec<(usize, Duration)>,
    states_length: bool,
    /// After each 64 KiB that it reads.
    read_pause: Duration,
    order: Order,
    pub ending: Ending,
}

#[derive(Debug, Clone)]
pub struct Case {
    pub client: Script,
    pub app: Script,
}

/// What one side got, and the first failure that it saw in either direction.
#[derive(Default)]
pub struct Seen {
    pub bytes: Vec<u8>,
    pub failure: Option<String>,
}

impl Case {
    pub fn new(seed: u64) -> Self {
        use Protocol::{Http1, Http2, WebSocket};
        let random = &mut StdRng::seed_from_u64(seed);
        let pairs = [
            (Http1, Http1),
            (Http1, Http2),
            (Http2, Http1),
            (Http2, Http2),
            (WebSocket, WebSocket),
        ];
        let (client, app) = pick(random, &pairs);
        let (mut client, mut app) = (Script::new(random, client), Script::new(random, app));
        // These would wait for each other with no gateway between them.
        if client.order == app.order {
            client.order = Order::Together;
        }
        match random.random_range(0..8) {
            0 => client.ending = Ending::Reset,
            1 => app.ending = Ending::Reset,
            2 => client.ending = Ending::HalfClose,
            3 => app.ending = Ending::HalfClose,
            _ => {}
        }
        Self { client, app }
    }
}

fn pick<T: Copy>(random: &mut StdRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

impl Script {
    fn new(random: &mut StdRng, protocol: Protocol) -> Self {
        let pause = |random: &mut StdRng| Duration::from_millis(pick(random, &[0, 0, 0, 1, 5, 20]));
        let piece = |random: &mut StdRng| {
            let most = pick(random, &[2, 300, 20_000, 70_000, 600_000]);
            // A request is watched only once it has lasted 200 ms.
            let long = Duration::from_millis(if random.random_ratio(1, 25) { 250 } else { 0 });
            (random.random_range(1..most), pause(random) + long)
        };
        Self {
            protocol,
            offset: random.random_range(0..1 << 16),
            pieces: (0..random.random_range(0..6)).map(|_| piece(random)).collect(),
            states_length: random.random(),
            read_pause: pause(random),
            order: pick(random, &[Order::Together, Order::WriteFirst, Order::ReadFirst]),
            ending: Ending::Finish,
        }
    }

    pub fn body(&self) -> Bytes {
        NOISE.slice(self.offset..).slice(..self.pieces.iter().map(|(size, _)| size).sum::<usize>())
    }

    pub fn stated_length(&self) -> Option<usize> {
        self.states_length.then(|| self.body().len() + usize::from(self.ending == Ending::Reset))
    }

    /// It neither resets nor half-closes before `under_way`.
    pub async fn play(
        &self,
        mut writer: Writer,
        mut reader: Reader,
        under_way: impl Future,
    ) -> Seen {
        let mut bytes = Vec::new();
        let played = self.exchange(&mut writer, &mut reader, &mut bytes, under_way).await;
        let mut failure = played.err().map(|error| error.to_string());
        if self.ending == Ending::Reset {
            failure = Some("its own reset".into());
        }
        if failure.is_some() {
            writer.reset();
        }
        Seen { bytes, failure }
    }

    async fn exchange(
        &self,
        writer: &mut Writer,
        reader: &mut Reader,
        bytes: &mut Vec<u8>,
        under_way: impl Future,
    ) -> std::io::Result<()> {
        let write = async {
            let mut body = self.body();
            for (size, pause) in &self.pieces {
                sleep(*pause).await;
                writer.write(body.split_to(*size)).await?;
            }
            if self.ending != Ending::Reset {
                writer.finish().await?;
            }
            under_way.await;
            if self.ending == Ending::HalfClose { writer.half_close().await } else { Ok(()) }
        };
        let read = async {
            while let Some(data) = reader.read().await? {
                if (bytes.len() + data.len()) >> 16 > bytes.len() >> 16 {
                    sleep(self.read_pause).await;
                }
                bytes.extend(data);
            }
            Ok(())
        };
        match (self.order, self.ending) {
            (Order::Together, Ending::Reset) => {
                tokio::select! {
                    written = write => written,
                    Err(error) = read => Err(error),
                }
            }
            (Order::WriteFirst, Ending::Reset) => write.await,
            (Order::Together, _) => tokio::try_join!(write, read).map(drop),
            (Order::WriteFirst, _) => {
                async {
                    write.await?;
                    read.await
                }
                .await
            }
            (Order::ReadFirst, _) => {
                async {
                    read.await?;
                    write.await
                }
                .await
            }
        }
    }
}
