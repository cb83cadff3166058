//! A fixed number of bytes of memory, shared among tokens. A *claim* is some of them, for one body.
//!
//! 1. The claims that are granted never add up to more than the budget.
//! 2. One token's claims are granted in order, and a token that is alone may have the whole budget.
//! 3. Among tokens, the one that would then have the least goes first. A claim that has no prospect of
//!    room holds up no other token's.
//! 4. A claim that does not fit *evicts* claims of the tokens that have more, which ends their
//!    connections. Only a *slow* claim is evicted: one that has waited a second for its client. Any other
//!    is about to be given back, and is waited for.
//! 5. Once there has been an eviction, slow tokens leave an eighth of the budget free. Otherwise they
//!    would fill it again at once, and every request of another token would break one of their transfers.

use crate::{
    error::lock,
    proxy::{
        access::TokenId,
        connection::{Client, Ending},
        metrics::Metrics,
    },
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

pub(super) const BUDGET_BYTES: u64 = 256 << 20;
/// What slow tokens leave free. It is also the largest claim that goes first when its token has nothing
/// granted and is not slow.
pub(super) const RESERVE_BYTES: u64 = BUDGET_BYTES / 8;
/// A token that would have no more than this may use the reserve, even if it is slow.
const MODEST_BYTES: u64 = 4 << 20;
const SLOW_AFTER: Duration = Duration::from_secs(1);
/// How long a token counts as slow after an eviction.
const EVICTION_REMEMBERED: Duration = Duration::from_secs(300);
/// Claims turn slow with no event to say so, so those who wait look again this often.
const REVIEW_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct Budget(Arc<Mutex<Ledger>>);

/// Dropping it gives the bytes back, or leaves the queue.
pub(super) struct Claim {
    ledger: Arc<Mutex<Ledger>>,
    number: u64,
}

/// Whom the memory of a granted claim is waiting for.
#[derive(Clone, Copy)]
pub(super) enum Awaiting {
    Client,
    Bucket,
}

enum State {
    Queued(Arc<Notify>),
    Granted { awaiting: Awaiting, since: Instant },
}

struct Entry {
    client: Client,
    bytes: u64,
    state: State,
}

struct Ledger {
    /// In order of arrival.
    entries: BTreeMap<u64, Entry>,
    arrived: u64,
    /// When each token last had a claim evicted.
    evicted: HashMap<TokenId, Instant>,
    reviewed: Instant,
    /// How the connection of an evicted claim must end for its memory to be freed at once.
    ending: Ending,
    metrics: Arc<Metrics>,
}

/// What one token has.
#[derive(Default)]
struct Account {
    granted_bytes: u64,
    has_slow_claim: bool,
    first_queued: Option<u64>,
}

/// A token's first queued claim. The fields are in order of precedence.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Contender {
    /// It may evict from a token that has more than this.
    share_bytes: u64,
    /// What must be free for it to be granted.
    needed_bytes: u64,
    number: u64,
}

/// A granted claim that might be evicted.
struct Candidate {
    number: u64,
    bytes: u64,
    /// What its token has once the candidates before it are gone.
    token_bytes: u64,
    is_slow: bool,
}

impl Budget {
    pub fn new(ending: Ending, metrics: Arc<Metrics>) -> Self {
        Self(Arc::new(Mutex::new(Ledger {
            entries: BTreeMap::new(),
            arrived: 0,
            evicted: HashMap::new(),
            reviewed: Instant::now(),
            ending,
            metrics,
        })))
    }

    /// Waits for `bytes`, for as long as it takes. The claim starts out awaiting its client, since a
    /// download whose client has stopped reading may never run again to collect it.
    pub async fn claim(&self, client: &Client, bytes: u64) -> Claim {
        let granted = Arc::new(Notify::new());
        let claim = {
            let mut ledger = lock(&self.0);
            ledger.arrived += 1;
            let number = ledger.arrived;
            let state = State::Queued(granted.clone());
            ledger.entries.insert(number, Entry { client: client.clone(), bytes, state });
            ledger.review();
            Claim { ledger: self.0.clone(), number }
        };
        while timeout(REVIEW_PERIOD, granted.notified()).await.is_err() {
            let mut ledger = lock(&self.0);
            if ledger.reviewed.elapsed() >= REVIEW_PERIOD {
                ledger.review();
            }
        }
        claim
    }
}

impl Claim {
    /// Says whom it waits for from now on. False if it has been evicted.
    pub fn set_awaiting(&self, awaiting: Awaiting) -> bool {
        let mut ledger = lock(&self.ledger);
        let Some(entry) = ledger.entries.get_mut(&self.number) else { return false };
        entry.state = State::Granted { awaiting, since: Instant::now() };
        true
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&self, bytes: u64) {
        let mut ledger = lock(&self.ledger);
        if let Some(entry) = ledger.entries.get_mut(&self.number).filter(|entry| entry.bytes > bytes) {
            entry.bytes = bytes;
            ledger.review();
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut ledger = lock(&self.ledger);
        ledger.entries.remove(&self.number);
        ledger.review();
    }
}

impl Entry {
    fn is_granted(&self) -> bool {
        matches!(self.state, State::Granted { .. })
    }

    fn is_slow(&self, now: Instant) -> bool {
        matches!(self.state, State::Granted { awaiting: Awaiting::Client, since } if now - since >= SLOW_AFTER)
    }
}

impl Ledger {
    /// Grants every claim that can be granted now.
    fn review(&mut self) {
        let now = Instant::now();
        self.reviewed = now;
        self.evicted.retain(|_, when| now - *when < EVICTION_REMEMBERED);
        while let Some((number, evictions)) = self.next_grant(now) {
            for evicted in evictions.iter().filter_map(|number| self.entries.remove(number)) {
                evicted.client.connection.end(self.ending);
                self.evicted.insert(evicted.client.token, now);
                self.metrics.evicted_transfers.add(1);
            }
            let granted = State::Granted { awaiting: Awaiting::Client, since: now };
            let before = self.entries.get_mut(&number).map(|e| std::mem::replace(&mut e.state, granted));
            if let Some(State::Queued(waiter)) = before {
                waiter.notify_one();
            }
        }
    }

    /// The claim to grant next, and those to evict for it.
    fn next_grant(&self, now: Instant) -> Option<(u64, Vec<u64>)> {
        if self.entries.values().all(Entry::is_granted) {
            return None;
        }
        let accounts = self.accounts(now);
        let free_bytes = BUDGET_BYTES - accounts.values().map(|account| account.granted_bytes).sum::<u64>();
        let mut contenders: Vec<_> =
            accounts.iter().filter_map(|(token, account)| self.contender(token, account)).collect();
        contenders.sort_unstable();
        let mut candidates = None;
        for Contender { share_bytes, needed_bytes, number } in contenders {
            if needed_bytes <= free_bytes {
                return Some((number, Vec::new()));
            }
            let candidates: &Vec<_> = candidates.get_or_insert_with(|| self.eviction_order(&accounts, now));
            let mut room_bytes = free_bytes;
            let mut richer = candidates.iter().take_while(|candidate| candidate.token_bytes > share_bytes);
            let last = richer.position(|candidate| {
                room_bytes += candidate.bytes;
                room_bytes >= needed_bytes
            });
            let Some(last) = last else { continue };
            // Until those claims are slow or given back, whatever comes free is kept for this contender.
            let evictions = candidates[..=last].iter().map(|c| c.is_slow.then_some(c.number));
            return Some((number, evictions.collect::<Option<_>>()?));
        }
        None
    }

    fn accounts(&self, now: Instant) -> HashMap<TokenId, Account> {
        let mut accounts = HashMap::<_, Account>::new();
        for (&number, entry) in &self.entries {
            let account = accounts.entry(entry.client.token).or_default();
            if entry.is_granted() {
                account.granted_bytes += entry.bytes;
                account.has_slow_claim |= entry.is_slow(now);
            } else {
                account.first_queued.get_or_insert(number);
            }
        }
        accounts
    }

    fn contender(&self, token: &TokenId, account: &Account) -> Option<Contender> {
        let number = account.first_queued?;
        let bytes = self.entries[&number].bytes;
        let is_slow = account.has_slow_claim || self.evicted.contains_key(token);
        // However many slow tokens there are, and so however little each has, another gets one body through.
        // If it proves slow too it loses that right, so slow tokens do not evict each other in circles.
        let goes_first = account.granted_bytes == 0 && !is_slow && bytes <= RESERVE_BYTES;
        let share_bytes = if goes_first { 0 } else { account.granted_bytes + bytes };
        let leaves_reserve = is_slow && share_bytes > MODEST_BYTES && !self.evicted.is_empty();
        let needed_bytes = if leaves_reserve { bytes + RESERVE_BYTES } else { bytes };
        Some(Contender { share_bytes, needed_bytes, number })
    }

    /// The granted claims, in the order to evict them. Each belongs to the token that has the
    /// most once those before it are gone. Within a token, slow claims go first, newest first,
    /// so that its oldest transfers finish.
    fn eviction_order(&self, accounts: &HashMap<TokenId, Account>, now: Instant) -> Vec<Candidate> {
        let mut granted: Vec<_> = self.entries.iter().rev().filter(|(_, entry)| entry.is_granted()).collect();
        granted.sort_by_key(|(_, entry)| !entry.is_slow(now));
        let mut left = HashMap::new();
        let mut candidates = Vec::new();
        for (&number, entry) in granted {
            let token = entry.client.token;
            let token_bytes = left.entry(token).or_insert(accounts[&token].granted_bytes);
            let is_slow = entry.is_slow(now);
            candidates.push(Candidate { number, bytes: entry.bytes, token_bytes: *token_bytes, is_slow });
            *token_bytes -= entry.bytes;
        }
        candidates.sort_by_key(|candidate| Reverse(candidate.token_bytes));
        candidates
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::connection::Connection;
    use tokio::time::sleep;

    const PATIENCE: Duration = Duration::from_secs(10);

    struct Transfer {
        client: Client,
        claim: Claim,
    }

    fn budget() -> Budget {
        Budget::new(Ending::Now, Arc::default())
    }

    async fn start(budget: &Budget, token: u64, mebibytes: u64) -> Option<Transfer> {
        let client = Client { token: TokenId(token), connection: Connection::new(0) };
        let claim = timeout(PATIENCE, budget.claim(&client, mebibytes << 20)).await.ok()?;
        Some(Transfer { client, claim })
    }

    /// Fills the budget with a transfer of equal size for each of `tokens`.
    async fn fill(budget: &Budget, tokens: &[u64]) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        for &token in tokens {
            transfers.push(start(budget, token, 256 / tokens.len() as u64).await.unwrap());
        }
        transfers
    }

    fn evicted(transfers: &[Transfer]) -> Vec<usize> {
        (0..transfers.len()).filter(|&at| transfers[at].client.connection.is_ending()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_token_alone_has_the_whole_budget_and_no_more_and_never_evicts_itself() {
        let budget = budget();
        let mut transfers = fill(&budget, &[1; 8]).await;
        assert!(start(&budget, 1, 1).await.is_none());
        assert!(evicted(&transfers).is_empty());
        transfers.pop();
        assert!(start(&budget, 1, 32).await.is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn the_newest_transfer_of_the_token_with_most_is_evicted_once_it_is_slow() {
        let budget = budget();
        let transfers = fill(&budget, &[1, 1, 1, 2]).await;
        let started = Instant::now();
        assert!(start(&budget, 3, 1).await.is_some());
        assert!((SLOW_AFTER..SLOW_AFTER * 2).contains(&started.elapsed()));
        assert_eq!(evicted(&transfers), [2]);
        assert!(!transfers[2].claim.set_awaiting(Awaiting::Bucket));
    }

    #[tokio::test(start_paused = true)]
    async fn a_transfer_that_waits_for_the_bucket_is_not_evicted_nor_a_lesser_token_in_its_stead() {
        let budget = budget();
        let transfers = fill(&budget, &[1, 1, 1, 2]).await;
        assert!(transfers[..3].iter().all(|transfer| transfer.claim.set_awaiting(Awaiting::Bucket)));
        assert!(start(&budget, 3, 1).await.is_none());
        assert!(evicted(&transfers).is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn room_that_comes_free_is_kept_for_the_token_with_least() {
        let budget = budget();
        let mut transfers = fill(&budget, &[1; 32]).await;
        assert!(transfers.iter().all(|transfer| transfer.claim.set_awaiting(Awaiting::Bucket)));
        let finish_two = async {
            for _ in 0..2 {
                sleep(SLOW_AFTER).await;
                transfers.pop();
            }
        };
        let second = async {
            let transfer = start(&budget, 2, 16).await;
            transfer.inspect(|transfer| assert!(transfer.claim.set_awaiting(Awaiting::Bucket)))
        };
        let (first, second, ()) = tokio::join!(start(&budget, 1, 8), second, finish_two);
        assert!(first.is_none() && second.is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_claim_with_no_prospect_of_room_holds_up_no_other_token() {
        let budget = budget();
        let _held = (start(&budget, 1, 100).await, start(&budget, 2, 100).await);
        let (large, small) = tokio::join!(start(&budget, 3, 100), start(&budget, 1, 8));
        assert!(large.is_none() && small.is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_gets_one_body_past_many_slow_tokens_which_do_not_then_evict_each_other() {
        let budget = budget();
        let transfers = fill(&budget, &Vec::from_iter(0..32)).await;
        let newcomer = start(&budget, 100, 32).await.unwrap();
        assert!(newcomer.claim.set_awaiting(Awaiting::Bucket));
        assert_eq!(evicted(&transfers), [28, 29, 30, 31]);
        drop(newcomer);
        assert!(start(&budget, 31, 8).await.is_none());
        assert_eq!(evicted(&transfers).len(), 4);
    }

    #[tokio::test(start_paused = true)]
    async fn after_an_eviction_the_reserve_is_left_to_others_for_a_while() {
        let budget = budget();
        let transfers = fill(&budget, &[1; 8]).await;
        assert!(start(&budget, 2, 1).await.is_some());
        assert!(start(&budget, 1, 32).await.is_none());
        assert!(start(&budget, 2, 32).await.is_some());
        assert_eq!(evicted(&transfers), [7]);
        sleep(EVICTION_REMEMBERED).await;
        assert!(start(&budget, 1, 32).await.is_some());
    }
}
