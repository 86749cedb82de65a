//! A caller as the cache holds it, and the records that it rests on.

use std::sync::OnceLock;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use crate::cache::{Cached, Loaded, Slot};
use crate::directory::{Board, BoardId};
use crate::limit::{Budget, Limiter};
use crate::policy::{Principal, Proof, Route, ScopeLimit, Subject, owner_budget_key};
use crate::quota::Counts;
use crate::store::ChangedRecord;
use crate::token::Scopes;
use crate::usage::Counter;

/// A principal with its budgets and its count of requests.
pub struct Caller {
    pub principal: Principal,
    pub budget: Arc<Budget>,
    /// Made at its first use, since most gateways have no such limits.
    other_budgets: OnceLock<Box<OtherBudgets>>,
    pub quota_counts: Counts,
    /// The last use of its token that the store is known to have, in milliseconds.
    pub(super) stored_use: AtomicI64,
    /// Only tokens and grants have one.
    pub usage: Option<Arc<Counter>>,
    /// Most callers stay on one board, and this spares them a second look-up.
    pub(super) last_board: ArcSwapOption<Cached<Board>>,
}

#[derive(Default)]
struct OtherBudgets {
    owner: OnceLock<Option<Arc<Budget>>>,
    routes: Mutex<Vec<(Arc<str>, Arc<Budget>)>>,
}

impl Caller {
    fn new(
        principal: Principal,
        budget: Arc<Budget>,
        stored_use: i64,
        last_board: Option<Arc<Cached<Board>>>,
    ) -> Self {
        let usage = match &principal.proof {
            Proof::Token(token) => Some(Counter::new(token.id.clone(), false).into()),
            proof => proof.delegation().map(|grant| Counter::new(grant.id.clone(), true).into()),
        };
        let (other_budgets, quota_counts) = Default::default();
        let (stored_use, last_board) = (stored_use.into(), last_board.into());
        Self { principal, budget, other_budgets, quota_counts, stored_use, usage, last_board }
    }

    /// For one thread. It spends from the same budgets and quotas, and counts its usage apart.
    pub(super) fn copy(&self) -> Self {
        let board = self.last_board.load().as_ref().map(|board| board.copied(Board::clone));
        let (budget, stored_use) = (Arc::clone(&self.budget), self.stored_use.load(Relaxed));
        Self::new(self.principal.clone(), budget, stored_use, board)
    }

    pub fn owner_key(&self) -> Option<Arc<str>> {
        self.principal.owner().map(|(kind, id)| owner_budget_key(kind, id))
    }

    pub fn owner_budget(&self, limiter: &Limiter) -> Option<&Budget> {
        let budget = &self.other_budgets.get_or_init(Box::default).owner;
        budget.get_or_init(|| self.owner_key().map(|key| limiter.budget(key))).as_deref()
    }

    pub fn route_budget(&self, limiter: &Limiter, route: &Route) -> Arc<Budget> {
        let mut budgets = self.other_budgets.get_or_init(Box::default).routes.lock();
        if let Some((_, budget)) = budgets.iter().find(|(label, _)| *label == route.label) {
            return Arc::clone(budget);
        }
        let budget = limiter
            .budget(format!("route:{:?}:{}", route.label, self.principal.budget_key()).into());
        budgets.push((Arc::clone(&route.label), Arc::clone(&budget)));
        budget
    }
}

pub(super) fn as_loaded(principal: Option<Principal>, limiter: &Limiter) -> Loaded<Caller> {
    let mut loaded = Loaded { value: None, depends_on: Vec::new(), weight: 1 };
    let Some(mut principal) = principal else { return loaded };
    // Many tokens have the same scopes, and can share one copy.
    static SCOPES: LazyLock<moka::sync::Cache<Scopes, Scopes>> =
        LazyLock::new(|| moka::sync::Cache::new(1000));
    if let ScopeLimit::Listed(scopes) = &mut principal.scopes {
        *scopes = SCOPES.get_with_by_ref(scopes, || scopes.clone());
    }
    add_records(&mut loaded, &principal);
    if matches!(principal.proof, Proof::Jwt | Proof::AppSignIn) {
        loaded.depends_on.push(Slot::SIGNING_KEYS);
    }
    let budget = limiter.budget(principal.budget_key());
    let stored_use = principal.spender().proof.token().map_or(0, |it| it.last_used_at.millis());
    let caller = Caller::new(principal, budget, stored_use, None);
    Loaded { value: Some(caller), ..loaded }
}

/// A large record counts as several, so that the cache's size bounds its memory.
fn add_records(loaded: &mut Loaded<Caller>, principal: &Principal) {
    let (proof, board) =
        (&principal.proof, |id: &BoardId| Slot::of(&ChangedRecord::Board(id.clone())));
    let own = proof.id().or(proof.sign_in()).cloned().map(ChangedRecord::Credential);
    loaded.depends_on.extend(own.as_ref().map(Slot::of));
    loaded.weight += proof.embed_session().map_or(0, |session| session.profile.len() / 1024);
    match &principal.subject {
        Subject::User(account) => {
            loaded.depends_on.push(Slot::of(&ChangedRecord::User(account.user.id.clone())));
            loaded.weight += (account.boards.len() + account.organizations.len()) / 16;
        }
        Subject::Viewer(viewer) => {
            loaded.depends_on.push(board(&viewer.board.id));
            add_records(loaded, &viewer.creator);
        }
        _ => {
            let plan = principal.owner().map(|(kind, id)| ChangedRecord::Plan(kind, id.into()));
            loaded.depends_on.extend(plan.as_ref().map(Slot::of));
        }
    }
    // A grant or a personal token loses a board that is deleted, and an earlier release announces only the board.
    match (&principal.subject, principal.chosen_boards()) {
        _ if proof.delegation().is_none() && principal.account().is_none() => {}
        (Subject::Board { id, .. }, _) => loaded.depends_on.push(board(id)),
        (_, Some(few @ ([_] | [_, _]))) => loaded.depends_on.extend(few.iter().map(board)),
        (_, Some(_)) => loaded.depends_on.push(Slot::ANY_BOARD),
        (_, None) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{account, board_token, personal_token};

    fn rests_on(principal: &Principal, record: ChangedRecord) -> bool {
        as_loaded(Some(principal.clone()), &Limiter::new(None))
            .depends_on
            .contains(&Slot::of(&record))
    }

    #[test]
    fn a_caller_is_dropped_with_each_record_that_it_was_made_of() {
        let (personal, of_board) = (personal_token(account(&[]), "a"), board_token("b1", "a"));
        for principal in [&personal, &of_board] {
            assert!(rests_on(
                principal,
                ChangedRecord::Credential(principal.proof.id().unwrap().clone())
            ));
        }
        assert!(rests_on(&personal, ChangedRecord::User("ann".parse().unwrap())));
        assert!(rests_on(
            &of_board,
            ChangedRecord::Plan(crate::directory::RecordKind::Board, "b1".into())
        ));
    }

    #[test]
    fn a_persons_credentials_share_a_budget_and_have_no_usage() {
        let limiter = Limiter::new(None);
        let [one, other] = [Proof::Jwt, Proof::AppSignIn].map(|proof| {
            as_loaded(Some(Principal::in_person(account(&[]), None, proof)), &limiter)
                .value
                .unwrap()
        });
        assert!(Arc::ptr_eq(&one.budget, &other.budget) && one.usage.is_none());
    }
}
