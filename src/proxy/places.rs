//! Sharing `--max-connections` among tokens. A *place* is the right to one of those connections.
//!
//! 1. A connection takes a place with its first valid token. Until then it is *anonymous*, and has only
//!    a socket: one that no place is using, or one of a few spare ones.
//! 2. When no place is free, a token takes one from the token that has the most. It is refused only if
//!    that would be no fairer.
//! 3. When no socket is free, a newcomer takes that of an anonymous connection, from the address that
//!    has the most. So a connection with a place never gives way to one without.

use super::{
    access::TokenId,
    connection::{Activity, Client, Connection, Ending},
    metrics::Metrics,
    refusal::{Answer, refuse},
};
use crate::error::lock;
use std::{
    cmp::Reverse,
    collections::HashMap,
    hash::Hash,
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

/// With every place taken, these let the proxy learn whose a new connection is, and answer for its health.
const SPARE_SOCKETS: u32 = 256;
/// The least time that a connection has to show a token. Without it, connections that come back as soon
/// as they are closed would push each newcomer out before it could speak.
const TIME_TO_SHOW_TOKEN: Duration = Duration::from_millis(250);
const RETRY_PERIOD: Duration = Duration::from_millis(10);

pub(super) struct Places {
    limit: u32,
    sockets: Arc<Semaphore>,
    table: Arc<Mutex<Table>>,
    metrics: Arc<Metrics>,
}

/// The connections, by number. One that has been closed to make room is in neither map.
#[derive(Default)]
struct Table {
    anonymous: HashMap<u64, Anonymous>,
    placed: HashMap<u64, Client>,
    accepted: u64,
}

struct Anonymous {
    network: IpAddr,
    accepted: Instant,
    connection: Arc<Connection>,
}

/// An open connection. Dropping it frees its socket and its place.
pub(super) struct Open {
    pub connection: Arc<Connection>,
    table: Arc<Mutex<Table>>,
    _socket: OwnedSemaphorePermit,
}

impl Drop for Open {
    fn drop(&mut self) {
        let mut table = lock(&self.table);
        table.anonymous.remove(&self.connection.number);
        table.placed.remove(&self.connection.number);
    }
}

impl Places {
    pub fn new(limit: u32, metrics: Arc<Metrics>) -> Self {
        let sockets = Arc::new(Semaphore::new(limit.saturating_add(SPARE_SOCKETS) as usize));
        Self { limit, sockets, table: Arc::default(), metrics }
    }

    /// Takes in a new connection as anonymous, closing another if there is no socket for it.
    pub async fn open(&self, peer: IpAddr) -> Open {
        let socket = loop {
            if self.sockets.available_permits() == 0 {
                self.close_an_anonymous_connection();
            }
            if let Ok(Ok(socket)) = timeout(RETRY_PERIOD, self.sockets.clone().acquire_owned()).await {
                break socket;
            }
        };
        let mut table = lock(&self.table);
        table.accepted += 1;
        let connection = Connection::new(table.accepted);
        let anonymous =
            Anonymous { network: network(peer), accepted: Instant::now(), connection: connection.clone() };
        table.anonymous.insert(connection.number, anonymous);
        Open { connection, table: self.table.clone(), _socket: socket }
    }

    fn close_an_anonymous_connection(&self) {
        let mut table = lock(&self.table);
        let chosen = table.anonymous_to_close();
        if let Some(closed) = chosen.and_then(|number| table.anonymous.remove(&number)) {
            closed.connection.end(Ending::Now);
            self.metrics.evicted_connections.add(1);
        }
    }

    /// Finds a place for the client's connection, or else refuses it and has it closed.
    pub fn admit(&self, client: &Client) -> Answer<()> {
        let number = client.connection.number;
        let mut table = lock(&self.table);
        // A gateway sends many tokens down one connection, which counts for the latest.
        if let Some(placed) = table.placed.get_mut(&number) {
            placed.token = client.token;
            return Ok(());
        }
        if table.anonymous.remove(&number).is_some() && self.free_a_place(&mut table, client.token) {
            table.placed.insert(number, client.clone());
            return Ok(());
        }
        client.connection.end(Ending::AfterAnswer);
        self.metrics.refused_connections.add(1);
        Err(refuse!(Unavailable, "the proxy has too many connections"))
    }

    /// Whether there is now a place for `token`.
    fn free_a_place(&self, table: &mut Table, token: TokenId) -> bool {
        if table.placed.len() < self.limit as usize {
            return true;
        }
        let chosen = table.placed_to_close(token);
        let Some(closed) = chosen.and_then(|number| table.placed.remove(&number)) else { return false };
        closed.connection.end(Ending::AfterAnswer);
        self.metrics.evicted_connections.add(1);
        true
    }

    /// Returns once no connection is open.
    pub async fn all_closed(&self) {
        let _ = self.sockets.acquire_many(self.limit.saturating_add(SPARE_SOCKETS)).await;
    }
}

impl Table {
    /// The oldest of the network that has the most, once it has had its time.
    fn anonymous_to_close(&self) -> Option<u64> {
        let counts = tally(self.anonymous.values().map(|anonymous| anonymous.network));
        let (&number, first) = self
            .anonymous
            .iter()
            .min_by_key(|&(number, anonymous)| (Reverse(counts[&anonymous.network]), number))?;
        (first.accepted.elapsed() >= TIME_TO_SHOW_TOKEN).then_some(number)
    }

    /// The connection that should give its place to `newcomer`: of the token that has the most, the one
    /// with least to lose, and of those the one that has been that way longest.
    fn placed_to_close(&self, newcomer: TokenId) -> Option<u64> {
        let counts = tally(self.placed.values().map(|client| client.token));
        let ours = counts.get(&newcomer).copied().unwrap_or(0);
        let candidates = self.placed.iter().filter_map(|(&number, client)| {
            let theirs = counts[&client.token];
            let (activity, since) = client.connection.activity();
            // To lose a working connection, a token must have two more than the newcomer. With only one more,
            // the two would swap counts, and go on breaking each other's requests in turn.
            let lead = if activity == Activity::Idle { 1 } else { 2 };
            (theirs >= ours + lead).then_some((Reverse(theirs), activity, since, number))
        });
        candidates.min().map(|(.., number)| number)
    }
}

fn tally<K: Eq + Hash>(keys: impl Iterator<Item = K>) -> HashMap<K, usize> {
    let mut counts = HashMap::new();
    keys.for_each(|key| *counts.entry(key).or_default() += 1);
    counts
}

/// An IPv6 host can use any address of its /64, so those count as one.
fn network(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::connection::Doing;
    use Activity::{Busy, Idle, Subscribed};

    /// Connections in order of arrival, which stay open even when told to end.
    struct Scene {
        places: Places,
        open: Vec<(Open, Option<Doing>)>,
    }

    impl Scene {
        fn new(limit: u32) -> Self {
            Self { places: Places::new(limit, Arc::default()), open: Vec::new() }
        }

        async fn connect_silently(&mut self, peer: &str) {
            self.open.push((self.places.open(peer.parse().unwrap()).await, None));
        }

        async fn admits(&mut self, token: u64, activity: Activity) -> bool {
            let open = self.places.open([127, 0, 0, 1].into()).await;
            let client = Client { token: TokenId(token), connection: open.connection.clone() };
            self.open.push((open, (activity != Idle).then(|| client.connection.begin(activity))));
            self.places.admit(&client).is_ok()
        }

        fn ending(&self) -> Vec<usize> {
            (0..self.open.len()).filter(|&at| self.open[at].0.connection.is_ending()).collect()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_token_with_most_gives_up_idle_then_subscribed_then_busy_connections() {
        let mut scene = Scene::new(5);
        for (token, activity) in [(1, Idle), (2, Busy), (2, Busy), (2, Subscribed), (2, Idle)] {
            assert!(scene.admits(token, activity).await);
        }
        for (token, ending) in [(3, vec![4]), (4, vec![3, 4]), (5, vec![1, 3, 4])] {
            assert!(scene.admits(token, Busy).await);
            assert_eq!(scene.ending(), ending);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_token_is_refused_when_taking_a_place_would_be_no_fairer() {
        let mut scene = Scene::new(3);
        for _ in 0..3 {
            assert!(scene.admits(1, Busy).await);
        }
        assert!(!scene.admits(1, Busy).await);
        assert!(scene.admits(2, Busy).await);
        assert!(!scene.admits(2, Busy).await);
        assert!(!scene.admits(1, Busy).await);
    }

    #[tokio::test(start_paused = true)]
    async fn the_oldest_anonymous_connection_of_the_busiest_network_goes_once_it_has_had_its_time() {
        let mut scene = Scene::new(1);
        assert!(scene.admits(1, Idle).await);
        for peer in ["192.0.2.1", "2001:db8::1", "2001:db8::2"] {
            scene.connect_silently(peer).await;
        }
        scene.places.close_an_anonymous_connection();
        assert!(scene.ending().is_empty());
        tokio::time::advance(TIME_TO_SHOW_TOKEN).await;
        scene.places.close_an_anonymous_connection();
        assert_eq!(scene.ending(), [2]);
    }
}
