//! A connection's place in the room, and a request's seat. Dropping either gives it back.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::pools::{Pool, Room, Share, Tenant};

#[derive(Debug, Clone, Copy)]
pub struct Full;

pub struct Place {
    pub room: Arc<Room>,
    /// It came when the cap was reached, and gets one answer.
    pub is_past_cap: bool,
    /// Only such a one has this: whether its request was let in all the same.
    guest: Option<Arc<AtomicBool>>,
    /// Whose request it carried last.
    claim: Mutex<Option<Claim>>,
}

struct Claim {
    tenant: Arc<Tenant>,
    /// If the tenant is an address. This spares its next request the look-up.
    address: Option<Option<IpAddr>>,
}

fn share(tenant: &Arc<Tenant>) -> &Share {
    (**tenant).as_ref()
}

impl Place {
    pub fn new(room: &Arc<Room>) -> Self {
        let one_more = |count| room.has_place_beside(count).then_some(count + 1);
        let is_past_cap = room.connections.fetch_update(Relaxed, Relaxed, one_more).is_err();
        Self {
            room: Arc::clone(room),
            is_past_cap,
            guest: is_past_cap.then(Arc::default),
            claim: Mutex::default(),
        }
    }

    /// For whoever must know later, when the connection has this place.
    pub fn watch_guest(&self) -> impl Fn() -> bool + use<> {
        let guest = self.guest.clone();
        move || guest.as_ref().is_some_and(|it| it.load(Relaxed))
    }

    fn claim(&self, tenant: &Arc<Tenant>, address: Option<Option<IpAddr>>) -> Result<(), Full> {
        if self.is_past_cap {
            return self.admit_guest(tenant);
        }
        let mut claim = self.claim.lock();
        if claim.as_ref().is_some_and(|claim| Arc::ptr_eq(&claim.tenant, tenant)) {
            return Ok(());
        }
        *claim = Some(Claim { tenant: Arc::clone(tenant), address });
        share(tenant).connections.fetch_add(1, Relaxed);
        Ok(())
    }

    /// The cap must not let those who hold the connections shut out those who hold few.
    fn admit_guest(&self, tenant: &Arc<Tenant>) -> Result<(), Full> {
        let Room { caps, connections, guests, .. } = &*self.room;
        let has_few =
            share(tenant).connections.load(Relaxed) < connections.load(Relaxed).div_ceil(4);
        // The lobby's other half stays free to tell callers that there is no room.
        let one_more = |count| (count < caps.lobby() / 2).then_some(count + 1);
        if let Some(guest) = self.guest.as_ref().filter(|it| !it.load(Relaxed)) {
            if !has_few || guests.fetch_update(Relaxed, Relaxed, one_more).is_err() {
                return Err(Full);
            }
            guest.store(true, Relaxed);
        }
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        share(&self.tenant).connections.fetch_sub(1, Relaxed);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if self.is_past_cap {
            self.room.guests.fetch_sub(self.watch_guest()().into(), Relaxed);
        } else {
            self.room.connections.fetch_sub(1, Relaxed);
        }
    }
}

pub struct Seat<'a> {
    /// Another program's listener has none, and then nothing is counted.
    place: Option<&'a Place>,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// With one, the request counts as under way.
    tenant: Option<Arc<Tenant>>,
    bytes: usize,
}

impl Held {
    fn give_back(self, room: &Room) {
        let share = self.tenant.as_ref().map(share);
        if share.is_some() {
            room.remove(Pool::Requests, share, 1);
        }
        if self.bytes > 0 {
            room.remove(Pool::Bytes, share, self.bytes);
        }
    }
}

impl<'a> Seat<'a> {
    pub fn new(place: Option<&'a Place>) -> Self {
        Self { place, held: Mutex::default() }
    }

    /// Counts the request, and all that it holds or will, toward a credential.
    pub fn take(
        &self,
        credential: Arc<impl AsRef<Share> + Send + Sync + 'static>,
    ) -> Result<(), Full> {
        self.place.map_or(Ok(()), |place| self.take_as(place, credential, None))
    }

    /// The same toward an address, unless the request has a seat already.
    pub fn take_as_stranger(&self, address: Option<IpAddr>) -> Result<(), Full> {
        let Some(place) = self.place.filter(|_| self.held.lock().tenant.is_none()) else {
            return Ok(());
        };
        let last = place
            .claim
            .lock()
            .as_ref()
            .filter(|it| it.address == Some(address))
            .map(|it| Arc::clone(&it.tenant));
        self.take_as(place, last.unwrap_or_else(|| place.room.share_of(address)), Some(address))
    }

    fn take_as(
        &self,
        place: &Place,
        tenant: Arc<Tenant>,
        address: Option<Option<IpAddr>>,
    ) -> Result<(), Full> {
        place.claim(&tenant, address)?;
        let (room, mut held) = (&place.room, self.held.lock());
        let bytes = held.bytes;
        std::mem::take(&mut *held).give_back(room);
        room.add(Pool::Requests, Some(share(&tenant)), 1).then_some(()).ok_or(Full)?;
        held.tenant = Some(tenant);
        drop(held);
        if bytes > 0 { self.hold(bytes) } else { Ok(()) }
    }

    /// Counts so many bytes more, until the request ends.
    pub fn hold(&self, bytes: usize) -> Result<(), Full> {
        let Some(Place { room, .. }) = self.place else { return Ok(()) };
        let mut held = self.held.lock();
        let fits = room.add(Pool::Bytes, held.tenant.as_ref().map(share), bytes);
        fits.then(|| held.bytes += bytes).ok_or(Full)
    }

    /// Ends when another tenant was refused and this one's has more than half. The seat is given
    /// back then, so that no more requests end than must.
    pub async fn shed(&self) -> Full {
        let Some(Place { room, .. }) = self.place else { return std::future::pending().await };
        loop {
            room.crowded.notified().await;
            let mut held = self.held.lock();
            let is_over =
                |pool| held.tenant.as_ref().is_some_and(|it| room.is_over_half(pool, share(it)));
            if is_over(Pool::Requests) || (held.bytes > 0 && is_over(Pool::Bytes)) {
                std::mem::take(&mut *held).give_back(room);
                return Full;
            }
        }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            std::mem::take(self.held.get_mut()).give_back(&place.room);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::room::Caps;

    /// As many seats as `tenant` can get, with `bytes` in each.
    fn fill<'a>(place: &'a Place, tenant: &Arc<Share>, bytes: usize) -> Vec<Seat<'a>> {
        let seats = std::iter::repeat_with(|| Seat::new(Some(place)));
        seats
            .take_while(|seat| {
                seat.take(Arc::clone(tenant)).and_then(|()| seat.hold(bytes)).is_ok()
            })
            .collect()
    }

    #[test]
    fn one_tenant_leaves_a_reserve_and_is_cut_to_half_when_that_is_not_enough() {
        for (connections, bytes) in [(16, 1000), (1000, 16)] {
            let room = Room::new(Caps { connections, bytes, files: 10_000 });
            let (place, [hog, other]) = (Place::new(&room), <[Arc<Share>; 2]>::default());
            let held = fill(&place, &hog, 1);
            let mut watches = Vec::from_iter(held.iter().map(|seat| Box::pin(seat.shed())));
            let mut shed = || watches.iter_mut().filter_map(FutureExt::now_or_never).count();
            assert_eq!((held.len(), shed()), (14, 0));
            assert_eq!(fill(&place, &other, 1).len(), 2);
            assert_eq!(shed(), 6);
            assert_eq!([fill(&place, &hog, 1).len(), fill(&place, &other, 1).len()], [0, 8]);
            drop(watches);
            drop(held);
            drop(place);
            assert_eq!(room.in_use(), [0; 3]);
        }
    }

    #[test]
    fn idle_connections_may_have_the_files_that_no_request_needs() {
        let room = Room::new(Caps { connections: 60, bytes: 1000, files: 80 });
        let (tenant, places) = (Arc::default(), [(); 60].map(|()| Place::new(&room)));
        assert!(places.iter().all(|place| !place.is_past_cap));
        assert_eq!(fill(&places[0], &tenant, 0).len(), 17);
        drop(places);
        let place = Place::new(&room);
        let (_held, more) = (fill(&place, &tenant, 0), [(); 60].map(|()| Place::new(&room)));
        assert_eq!(more.iter().filter(|place| !place.is_past_cap).count(), 78 - 52 - 1);
    }

    #[test]
    fn past_the_cap_only_those_who_are_being_shut_out_get_in() {
        let room = Room::new(Caps { connections: 4, bytes: 1000, files: 100 });
        let places = [(); 4].map(|()| Place::new(&room));
        let [one, other, third] = <[Arc<Share>; 3]>::default();
        let gets_in = |tenant| Seat::new(Some(&Place::new(&room))).take(Arc::clone(tenant)).is_ok();
        let claim = |index: usize, tenant| {
            Seat::new(Some(&places[index])).take(Arc::clone(tenant)).unwrap()
        };
        assert!(gets_in(&one));
        (0..4).for_each(|index| claim(index, &one));
        assert_eq!([gets_in(&one), gets_in(&other)], [false, true]);
        (0..2).for_each(|index| claim(index, &other));
        assert_eq!([&one, &other, &third].map(gets_in), [false, false, true]);
    }
}
