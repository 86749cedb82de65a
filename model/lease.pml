/*
 * The revocation protocol, for the model checker spin. README.md explains the flags.
 *
 * The promise: a request that begins after a revocation has returned is not admitted.
 *
 * Every deadline is a countdown, and the clock may tick between any two steps. So a process can
 * pause anywhere, and a pause without end is a crash. Requests go to gateway 0. Gateway 1, if
 * there is one, only has a row with a shorter lease.
 */

#ifndef GATEWAYS
#define GATEWAYS 1
#endif
#ifndef WRITES
#define WRITES 1
#endif
#ifndef BEATS
#define BEATS 2
#endif

#define SHORTEST_LEASE 1
#define LEASE(g) (SHORTEST_LEASE + GATEWAYS - 1 - (g))
#define NOWHERE 0                 /* a cursor before the first revision, which is 1 */
#define LAST_REVISION (WRITES + 2)

hidden byte i;
bool safe; /* The promise can no longer be broken, so the search need not go on. */

/* ---- The store ---- */

typedef Row { byte beat; byte applied }; /* Beat 0 stands for no row. */
Row row[GATEWAYS];
byte revision = 1;
bool pruned[LAST_REVISION + 1];
byte revoked_at; /* 0 while the token is valid */
bool returned;   /* whether a call that revokes it has returned */

/* Statements of gateway 0 that timed out, and that the store may still run. */
Row late_renewal;
byte late_acknowledgement;

#define IN_LOG(r) ((r) != NOWHERE && !pruned[r])
#define BEHIND(g, r) (row[g].beat > 0 && row[g].applied < (r))

inline erase(r) { r.beat = 0; r.applied = NOWHERE }

inline acknowledge(g, r) { row[g].applied = (row[g].beat > 0 && IN_LOG(r) -> r : NOWHERE) }

/* The upsert. A row that was reaped is inserted again, however old the beat. */
inline renew(g, new_beat, r) {
  skip; /* Or the `else` below would also count the options of an `if` around the call. */
  if
#ifndef NO_BEAT_GUARD
  :: row[g].beat >= new_beat
#else
  :: false
#endif
  :: else -> row[g].beat = new_beat; acknowledge(g, r)
  fi
}

/* ---- Time ---- */

byte trust;          /* what is left of gateway 0's lease */
byte next_trust;     /* what the renewal under way will make of it */
byte watch;          /* until the reaper may delete gateway 0's row */
byte wait[GATEWAYS]; /* until the writer stops waiting for each row */

#define TICK(t) t = (t > 0 -> t - 1 : 0)

inline tick_elsewhere() { TICK(watch); for (i : 0 .. GATEWAYS - 1) { TICK(wait[i]) }; skip }

/* A gateway's clock counts suspension, so a suspended machine is only one more pause. */
active proctype Clock() provided (!safe) {
  do
  :: d_step { TICK(trust); TICK(next_trust); tick_elsewhere() }
#ifdef CLOCK_STOPS
  :: d_step { tick_elsewhere() }
#endif
  od
}

/* ---- What gateway 0 remembers ---- */

typedef Entry { bool valid; byte stamp }; /* Stamp 0 stands for no entry. */
Entry cached;
byte generation = 1;
byte outdated_at = 1; /* the last generation that outdated the token, or everything */
bool resigned;

#define CURRENT(e) (e.stamp == generation || e.stamp >= outdated_at)

/* Whether the lease covers the request, and whether it will after the renewal under way. */
bool covered, covered_next;

inline note_time() {
  if
  :: g == 0 -> next_trust = LEASE(0); covered_next = returned && !covered
  :: else
  fi
}

/* The request begins at this very moment, when the most leases cover it. */
inline return_from_revocation() {
  returned = true; covered = trust > 0; covered_next = !covered && next_trust > 0
}

/* One statement, so it sees one state of the log. */
inline read_log() {
  reached = revision;
  forget = cursor == NOWHERE || (cursor < revoked_at && !pruned[revoked_at]);
#ifndef NO_CURSOR_CHECK
  forget = forget || pruned[cursor];
#endif
#ifndef NO_GAP_CHECK
  for (i : 1 .. LAST_REVISION) { forget = forget || (i > cursor && pruned[i]) };
#endif
  forget = forget && g == 0;
  moved = reached != cursor && g == 0
}

/* ---- Gateways ---- */

/* Each round: note the time, commit the row, read the log, outdate, extend, acknowledge. */
active [GATEWAYS] proctype Follower() provided (!safe) {
  byte g = _pid - 1; /* The clock is process 0. */
  byte beat, cursor, acknowledged, reached;
  bool renewing, moved, forget;

round:
  if
#ifdef SQLITE
  :: d_step { renewing = true; note_time() }
#else
  :: d_step { cursor != revision || cursor != acknowledged } /* a poll, with no renewal */
  :: d_step { beat < (g == 0 -> BEATS : 1) -> beat++; renewing = true; note_time() };
#ifdef READ_BEFORE_ROW
     d_step { read_log() };
#endif
     if
     :: d_step { renew(g, beat, acknowledged) }
#ifndef PROMPT
     :: atomic {
          g == 0 -> late_renewal.beat = beat; late_renewal.applied = acknowledged;
          if
          :: goto failed
#ifdef RESEND
          :: renew(g, beat, acknowledged)
#endif
          fi
        }
#endif
     fi
#endif
  fi;

  if
#ifdef READ_BEFORE_ROW
  :: d_step { if :: !renewing -> read_log() :: else fi }
#else
  :: d_step { read_log() }
#endif
  :: atomic { skip; goto failed }
  fi;

#ifdef EARLY_ACKNOWLEDGEMENT
  d_step { acknowledge(g, reached) };
#endif

#ifdef SLOW_LOADS /* A load can begin between the two halves of outdating. */
  d_step { generation = generation + moved; moved = false };
#endif
  d_step {
    generation = generation + moved;
    outdated_at = (forget -> generation : outdated_at);
    cursor = reached; reached = 0; moved = false; forget = false;
#ifndef SLOW_LOADS
    safe = cached.valid && !CURRENT(cached)
#endif
  };

  d_step {
    if
    :: renewing && g == 0 ->
#ifdef LATE_NOTE
       note_time();
#endif
       trust = (next_trust > trust -> next_trust : trust);
       covered = covered || covered_next;
       next_trust = 0; covered_next = false
    :: else
    fi;
    renewing = false
  };

  atomic {
#ifndef SQLITE
    if
    :: cursor != acknowledged -> acknowledge(g, cursor); acknowledged = cursor
#ifndef PROMPT
    :: cursor != acknowledged && g == 0 -> late_acknowledgement = cursor
#endif
    :: else
    fi;
#else
    skip;
#endif
    goto round
  };

failed:
  atomic {
    if :: g == 0 -> next_trust = 0; covered_next = false :: else fi;
    renewing = false; reached = 0; moved = false; forget = false;
    goto round
  }
}

/* ---- Writers and upkeep ---- */

/* Writers take turns, so a transaction is one step. */
inline revoke() {
  revision++; revoked_at = revision;
#ifndef SLOW_LOADS /* At worst the token was cached a moment ago. */
  cached.valid = true; cached.stamp = generation
#endif
}

/* The log's last entry always stays. */
#ifdef PRUNE_ANY_ORDER
#define PRUNABLE(r) (r < revision && !pruned[r])
#else
#define PRUNABLE(r) (r < revision && !pruned[r] && (r == 1 || pruned[r - 1]))
#endif

active proctype Store() provided (!safe) {
  byte writes;
  do
  :: d_step { writes < WRITES -> writes++; revision++ }
  :: d_step { writes < WRITES && !revoked_at -> writes++; revoke() } /* This call may never return. */
  :: d_step { late_renewal.beat > 0 -> renew(0, late_renewal.beat, late_renewal.applied); erase(late_renewal) }
  :: d_step { late_acknowledgement > 0 -> acknowledge(0, late_acknowledgement); late_acknowledgement = 0 }
  :: d_step { PRUNABLE(1) -> pruned[1] = true }
#if WRITES > 0
  :: d_step { PRUNABLE(2) -> pruned[2] = true }
#endif
#if WRITES > 1
  :: d_step { PRUNABLE(3) -> pruned[3] = true }
#endif
  od
}

/*
 * Deletes gateway 0's row. A writer or a neighbour sees a beat, waits for a lease, and deletes the
 * row if it has that beat, however late. The gateway itself stops admitting, and then deletes it.
 */
#if !defined(SQLITE) && !defined(PROMPT)
active proctype Reaper() provided (!safe) {
  byte seen;
  do
  :: d_step { row[0].beat > 0 -> seen = row[0].beat; watch = LEASE(0) };
     d_step {
       watch == 0;
#ifdef REAP_ANY_BEAT
       seen = row[0].beat;
#endif
       if :: row[0].beat == seen -> erase(row[0]) :: else fi;
       seen = 0
     }
#ifdef EARLY_RESIGNATION
  :: d_step { erase(row[0]) }; resigned = true; break
#else
  :: d_step { resigned = true; erase(row[0]); safe = !covered }; break
#endif
  od
}
#endif

inline list_rows_behind(r) {
  for (i : 0 .. GATEWAYS - 1) {
    listed[i] = BEHIND(i, r);
#ifdef WAIT_SHORTEST_LEASE
    wait[i] = (listed[i] -> SHORTEST_LEASE : 0)
#else
    wait[i] = (listed[i] -> LEASE(i) : 0)
#endif
  };
  skip
}

#define SETTLED(g) (listed[g] && (!BEHIND(g, target) || wait[g] == 0))

/* The revocation that the request follows: commit, list the rows, wait for each, return. */
active proctype Writer() provided (!safe) {
  byte target;
  bool listed[GATEWAYS];

#ifdef LIST_BEFORE_COMMIT
  d_step { list_rows_behind(revision + 1) };
#endif
  d_step {
    if
    :: !revoked_at -> revoke()
#ifdef REPEAT_DOES_NOT_WAIT
    :: else -> return_from_revocation()
#else
    :: else
#endif
    fi;
    target = revision
  };

#ifdef SQLITE
#ifndef SQLITE_DOES_NOT_WAIT
  wait[0] = LEASE(0);
#endif
  d_step { wait[0] == 0 -> return_from_revocation(); target = 0 }
#else
#ifndef LIST_BEFORE_COMMIT
  d_step { list_rows_behind(target) };
#endif
  do
  :: d_step { SETTLED(0) -> listed[0] = false; wait[0] = 0 }
#if GATEWAYS > 1
  :: d_step { SETTLED(1) -> listed[1] = false; wait[1] = 0 }
#endif
  :: atomic { !listed[0] && !listed[GATEWAYS - 1] -> return_from_revocation(); target = 0; break }
  od
#endif
}

/* ---- The request ---- */

#ifdef SLOW_LOADS
bool loading, joined; /* A load is under way; the request waits for it. */
Entry answer;         /* what the request got from it */

/* Other requests can start a load of the token at any time. */
active proctype Loader() provided (!safe) {
  Entry loaded;
  do
  :: d_step { loading = true; loaded.stamp = generation };
     loaded.valid = !revoked_at;
     d_step {
#ifdef LATE_STAMP
       loaded.stamp = generation;
#endif
       cached.valid = loaded.valid; cached.stamp = loaded.stamp
     };
     d_step {
       if :: joined -> answer.valid = loaded.valid; answer.stamp = loaded.stamp :: else fi;
       loading = false; joined = false; loaded.valid = false; loaded.stamp = 0
     }
  od
}

inline load() {
  if
  :: d_step { loading -> joined = true }; !joined
  :: d_step { !loading && CURRENT(cached) -> answer.valid = cached.valid; answer.stamp = cached.stamp }
  fi
}

active proctype Request() provided (!safe) {
  covered && !resigned;
  if
  :: d_step { CURRENT(cached) -> assert(!cached.valid); safe = true }
  :: load(); /* The entry is outdated, or was evicted. */
#ifndef NO_STAMP_CHECK
     if :: CURRENT(answer) :: else -> load() fi;
#endif
     d_step { assert(!answer.valid); safe = true }
  fi
}
#else
/* Without loads an entry never becomes current again, so it is enough to look at once. */
active proctype Request() provided (!safe) {
  d_step { covered && !resigned && CURRENT(cached) -> assert(!cached.valid) }
}
#endif
