//! Gateways and a row, in any order of steps. This ties the code to the model's rules.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::limit::Period;

const GATEWAYS: usize = 3;

#[derive(Debug, Clone)]
enum Move {
    Request(u64),
    Refund,
    Send(Option<u64>),
    /// The statement lands, and is answered.
    Answer,
    GiveUp,
    LandLate(prop::sample::Index),
    Read,
    Crash,
    Wait(u64),
}

struct Gateway {
    holding: Holding,
    sent: Option<QuotaCount>,
    /// The holder and the cost of the last request.
    last: Option<(u64, u64)>,
}

struct World {
    limit: u64,
    row: QuotaCount,
    late: Vec<QuotaCount>,
    gateways: Vec<Gateway>,
    millis: u64,
    admitted: u64,
}

impl World {
    fn new(limit: u64) -> Self {
        let (row, late, gateways, millis, admitted) = Default::default();
        let mut world = Self { limit, row, late, gateways, millis, admitted };
        world.gateways = (0..GATEWAYS).map(|_| world.start()).collect();
        world
    }

    fn clock(&self) -> StoreClock {
        let now = BootTime(self.millis * 1_000_000);
        StoreClock { time: Timestamp::from_millis(self.millis as i64), asked: now, answered: now }
    }

    fn start(&self) -> Gateway {
        let window = Period::Total.around(self.clock().time);
        let mut holding = Holding::new(window, self.row.clone(), self.clock());
        holding.set_limit(self.limit);
        Gateway { holding, sent: None, last: None }
    }

    fn land(&mut self, write: QuotaCount) {
        if write.version == self.row.version + 1 {
            self.row = write;
        }
    }

    fn play(&mut self, index: usize, step: Move) {
        let clock = self.clock();
        let Gateway { holding, sent, last } = &mut self.gateways[index];
        match step {
            Move::Request(cost) if holding.outlook(cost, clock.asked) == Outlook::Covered => {
                holding.spend(cost);
                *last = Some((holding.id, cost));
                self.admitted += cost;
            }
            Move::Refund if let Some((_, cost)) = last.take().filter(|it| it.0 == holding.id) => {
                holding.refund(cost);
                self.admitted -= cost;
            }
            Move::Send(cost) if sent.is_none() => {
                let waiting = cost.filter(|cost| *cost > holding.balance()).into_iter();
                match holding.next_step(waiting, clock.asked, clock.time, false) {
                    Some(Step::Write(write)) => holding.sending(sent.insert(write)),
                    Some(Step::Read) => holding.read(self.row.clone(), clock),
                    None => {}
                }
            }
            Move::Answer if let Some(write) = sent.take() => {
                self.land(write);
                self.gateways[index].holding.written(self.row.clone(), clock);
            }
            Move::GiveUp => self.late.extend(sent.take()),
            Move::LandLate(which) if !self.late.is_empty() => {
                self.land(which.get(&self.late).clone())
            }
            Move::Read if sent.is_none() => holding.read(self.row.clone(), clock),
            Move::Crash => {
                self.late.extend(sent.take());
                self.gateways[index] = self.start();
            }
            Move::Wait(millis) => self.millis += millis,
            _ => {}
        }
    }

    /// One request, while every gateway does its part. Returns whether it was admitted.
    fn call(&mut self, index: usize) -> bool {
        for _ in 0..20 {
            match self.gateways[index].holding.outlook(1, self.clock().asked) {
                Outlook::Covered => {
                    self.play(index, Move::Request(1));
                    return true;
                }
                Outlook::Exceeded => return false,
                _ => {}
            }
            for other in 0..GATEWAYS {
                for step in [Move::Read, Move::Send((other == index).then_some(1)), Move::Answer] {
                    self.play(other, step);
                }
            }
        }
        unreachable!("the request was neither admitted nor refused")
    }
}

fn any_move() -> impl Strategy<Value = Move> {
    prop_oneof![
        8 => (1..4u64).prop_map(Move::Request),
        2 => Just(Move::Refund),
        8 => prop::option::weighted(0.8, 1..4u64).prop_map(Move::Send),
        8 => Just(Move::Answer),
        2 => Just(Move::GiveUp),
        2 => any::<prop::sample::Index>().prop_map(Move::LandLate),
        2 => Just(Move::Read),
        1 => Just(Move::Crash),
        1 => prop::sample::select(vec![100, 3000, 9000, 31_000]).prop_map(Move::Wait),
    ]
}

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(28),
        failure_persistence: None,
        ..Default::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn nothing_is_admitted_that_the_store_has_not_counted(
        limit in prop::sample::select(vec![0, 5, 40, 700]),
        moves in prop::collection::vec((0..GATEWAYS, any_move()), 0..400),
    ) {
        let mut world = World::new(limit);
        for (index, step) in moves {
            world.play(index, step);
            let balances: u64 = world.gateways.iter().map(|it| it.holding.balance()).sum();
            prop_assert!(world.admitted + balances <= world.row.taken && world.row.taken <= limit);
            prop_assert!(world.row.holders.iter().all(|it| it.unspent <= limit / 100));
        }
    }

    #[test]
    fn without_faults_the_last_unit_is_spent_through_any_gateway(
        limit in 0..900u64,
        turns in prop::collection::vec(0..GATEWAYS, 0..60),
        last in 0..GATEWAYS,
    ) {
        let mut world = World::new(limit);
        turns.into_iter().for_each(|index| _ = world.call(index));
        while world.call(last) {}
        prop_assert_eq!(world.admitted, limit);
    }
}

#[test]
fn a_block_lapses_before_its_period_ends_and_with_a_change_of_its_limit() {
    let mut world = World::new(1000);
    world.gateways[0].holding.window = Period::Hour.around(world.clock().time);
    assert!(world.call(0));
    let holding = &mut world.gateways[0].holding;
    let after = |seconds| BootTime(0) + Duration::from_secs(seconds);
    assert_eq!(holding.outlook(1, after(3560)), Outlook::Covered);
    assert_eq!(holding.outlook(1, after(3565)), Outlook::Unknown);
    holding.set_limit(1);
    assert_eq!(holding.outlook(1, after(0)), Outlook::Exceeded);
}

#[test]
fn a_refund_is_not_spent_again_past_a_lowered_limit() {
    let mut world = World::new(1000);
    (0..3).for_each(|_| assert!(world.call(0)));
    let holding = &mut world.gateways[0].holding;
    holding.set_limit(1);
    holding.refund(1);
    assert_eq!(holding.outlook(1, BootTime(0)), Outlook::Exceeded);
}

#[test]
fn a_silent_holder_is_waited_for_and_then_written_off() {
    let mut world = World::new(1000);
    assert!(world.call(0));
    world.row.taken = 1000;
    let mut outlook_after = |millis| {
        for step in [Move::Wait(millis), Move::Read, Move::Send(Some(1)), Move::Answer] {
            world.play(1, step);
        }
        world.gateways[1].holding.outlook(1, world.clock().asked)
    };
    assert_eq!(outlook_after(0), Outlook::HeldByOthers);
    assert_eq!(outlook_after(2000), Outlook::HeldBySilent);
    assert_eq!(outlook_after(30_000), Outlook::Exceeded);
}

#[test]
fn a_reading_from_before_a_lowered_limit_allows_nothing() {
    let mut world = World::new(2);
    assert!(world.call(0) && world.call(1));
    let holding = &mut world.gateways[0].holding;
    holding.row.taken = 0;
    holding.set_limit(1);
    holding.refund(1);
    assert_ne!(holding.outlook(1, BootTime(0)), Outlook::Covered);
}
