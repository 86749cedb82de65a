/*
 * Gateways reserve units of one quota from the store, and spend them. The promise is the assertion
 * in `spend`. README.md explains the flags.
 *
 * Each option of a gateway's loop is one step, so a pause can fall between any two.
 */

#define GATEWAYS 2
#define LIMIT 2
#ifndef VERSIONS
#define VERSIONS 3
#endif
#ifdef TURN
#define PERIODS 2
#else
#define PERIODS 1
#endif

/* A row of tollgate_quota_counts. A gateway's entry is its holder's id, or 0, and that one's units. */
typedef Count {
    byte version;
    short taken;
    byte holder[GATEWAYS];
    byte units[GATEWAYS]
}

/* A statement that was sent. It replaces the version before its own. */
typedef Write {
    bool is_sent;
    byte period;
    Count count
}

Count stored[PERIODS];
byte now;
byte limit = LIMIT;
/* What has reached the app in the present period, or still may. */
byte admitted;

inline copy(to, from) {
    to.version = from.version;
    to.taken = from.taken;
    to.holder[0] = from.holder[0];
    to.holder[1] = from.holder[1];
    to.units[0] = from.units[0];
    to.units[1] = from.units[1]
}

inline clear(it) {
    it.version = 0;
    it.taken = 0;
    it.holder[0] = 0;
    it.holder[1] = 0;
    it.units[0] = 0;
    it.units[1] = 0
}

inline land(write) {
    if
#ifdef NO_VERSION_CHECK
    :: copy(stored[write.period], write.count)
#else
    :: stored[write.period].version + 1 == write.count.version -> copy(stored[write.period], write.count)
    :: else
#endif
    fi
}

#define MINE (seen.holder[me] == id -> seen.units[me] : 0)
#define OTHER (1 - me)
#define ANSWERED 0
#define CHANGED 1
#define SENT 2
#ifdef TRUSTS_AN_OLD_READING
#define IS_NEW false
#else
#define IS_NEW (novelty != ANSWERED)
#endif
#ifdef OUTLIVES_PERIOD
#define IN_PERIOD true
#else
#define IN_PERIOD (period == now)
#endif
#ifdef OUTLIVES_LIMIT
#define UNDER_LIMIT true
#else
#define UNDER_LIMIT (under == limit)
#endif

/* A holding starts with nothing, under an id of its own. */
inline start_afresh() {
#ifndef SAME_HOLDER_ID
    id++;
#endif
    spent = 0;
    allowed = 0;
    unsent = 0
}

inline see() {
    copy(seen, stored[period]);
    if
    :: MINE < allowed -> start_afresh()
    :: else
    fi
}

inline keep_within_limit() {
#ifndef NO_CLAMP
    if
    :: IS_NEW -> allowed = spent
    :: !IS_NEW && seen.taken - MINE + allowed > under ->
       allowed = (under > seen.taken - MINE + spent -> under - (seen.taken - MINE) : spent)
    :: else
    fi;
#endif
    skip
}

inline trust_the_entry() {
    novelty = (novelty == SENT -> ANSWERED : novelty);
    allowed = (MINE < spent -> spent : MINE);
    keep_within_limit()
}

/* Asks that this holder's units be `wanted` in all. */
inline propose(wanted) {
    copy(sent.count, seen);
    sent.count.version++;
    sent.count.taken = seen.taken - MINE + wanted;
    sent.count.holder[me] = id;
    sent.count.units[me] = wanted;
    sent.period = period;
    sent.is_sent = true;
    novelty = (novelty == CHANGED -> SENT : novelty);
#ifdef SPENDS_BEFORE_ANSWER
    allowed = wanted
#elif !defined(RETURNS_WHAT_IT_KEEPS)
    allowed = (wanted < allowed -> wanted : allowed)
#endif
}

inline forget(write) {
    write.is_sent = false;
    write.period = 0;
    clear(write.count)
}

proctype gateway(byte me) {
    byte id = 1, period, spent, allowed, unsent;
    /* The limit under which it holds its units. */
    byte under = LIMIT;
    /* Whether a write has been sent, and answered, since that limit changed. */
    byte novelty = ANSWERED;
    Count seen;
    /* The statement that it waits for, and one that it gave up on. */
    Write sent, late;

    do
    /* Spend. */
    :: d_step {
        spent < allowed && IN_PERIOD && UNDER_LIMIT ->
        spent++;
        unsent++;
        admitted++;
        assert(admitted <= limit)
    }
    /* The request is sent to the app, or it is refunded. */
    :: d_step { unsent > 0 -> unsent-- }
    :: d_step { unsent > 0 && period == now -> unsent--; spent--; admitted--; keep_within_limit() }
#ifdef REFUNDS_WHAT_WAS_SENT
    :: d_step { spent > 0 -> spent-- }
#endif

    /* Reserve one unit or two, or return all that is unspent. */
    :: atomic {
        !sent.is_sent && seen.version < VERSIONS ->
        if
        :: seen.taken - MINE + spent + 1 <= under -> propose(spent + 1)
        :: seen.taken - MINE + spent + 2 <= under -> propose(spent + 2)
        :: propose(spent)
        fi;
        /* It may take the other for dead, and drop its entry. */
        if
        :: skip
#ifdef FAULTS
        :: sent.count.holder[OTHER] != 0 ->
#ifdef FREES_LOST_UNITS
           sent.count.taken = sent.count.taken - sent.count.units[OTHER];
#endif
           sent.count.holder[OTHER] = 0;
           sent.count.units[OTHER] = 0
#endif
        fi
    }
    /* The statement lands, once or again. Its answer is a later reading of the row. */
    :: d_step { sent.is_sent -> land(sent) }
    :: d_step {
        sent.is_sent && stored[sent.period].version >= sent.count.version ->
        if
        :: sent.period == period -> see(); trust_the_entry()
        :: else
        fi;
        forget(sent)
    }
    /* A reading that follows no write. */
    :: d_step {
        !sent.is_sent ->
        see();
#ifdef TRUSTS_A_READING
        trust_the_entry()
#endif
    }
#ifdef FAULTS
    /* Only the first gateway meets faults, which keeps the search small. */
    :: d_step {
        me == 0 && sent.is_sent && !late.is_sent ->
        late.is_sent = true;
        late.period = sent.period;
        copy(late.count, sent.count);
        forget(sent)
    }
    :: d_step { late.is_sent -> land(late) }
    /* It is killed, and another starts. What it had sent may still land. */
    :: d_step { me == 0 && id == 1 && !sent.is_sent -> start_afresh(); clear(seen) }
#endif
    :: d_step { period != now -> period = now; start_afresh(); clear(seen) }
    :: d_step { under != limit -> under = limit; allowed = spent; novelty = CHANGED }
    od
}

init {
    atomic { run gateway(0); run gateway(1) };
    do
#ifdef TURN
    :: d_step { now == 0 -> now = 1; admitted = 0 }
#endif
#ifdef LOWER
    :: d_step { limit == LIMIT -> limit = LIMIT - 1 }
#endif
    :: break
    od
}
