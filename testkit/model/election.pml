/* One election among three voters: the rules of oceanfs/voting/election.py and tally.py, under the same names.

   The state is what has been said. At each step a voter knows its own statements, any subset of the others' and any
   subset of the candidates, whatever it knew before, and a timeout may always be due. That covers every loss, delay,
   reordering, relay and restart with no queues to explore. Weight does not move, and nobody lies. */

#ifndef RUN_OFFS
#define RUN_OFFS 2
#endif
#ifndef CANDIDATES
#define CANDIDATES 3
#endif
#ifndef WEIGHTINGS
#define WEIGHTINGS 6
#endif
#ifndef NO_COMMIT_WITH /* a condition, to be refuted by a commit that meets it */
#define NO_COMMIT_WITH false
#endif

#define VOTERS 3
#define NONE 0 /* candidates count from 1, in the order of their ids */
#define at(r, v) ((r) * VOTERS + (v))
#define SLOTS ((RUN_OFFS + 1) * VOTERS)
#define bit_of(n) (1 << (n))
#define has(set, n) (((set) >> (n)) & 1)
#define units(set) (has(set, 0) * weight[0] + has(set, 1) * weight[1] + has(set, 2) * weight[2])
#define TOTAL (weight[0] + weight[1] + weight[2])
#define is_majority(count) (2 * (count) > TOTAL)
#define saying(said, r, c) ((said[at(r, 0)] == (c)) | (said[at(r, 1)] == (c)) << 1 | (said[at(r, 2)] == (c)) << 2)
#define speakers(said, r) (7 & ~saying(said, r, NONE))

byte weight[VOTERS], round[VOTERS];
byte vote[SLOTS], ratification[SLOTS];
bit entry[SLOTS];
byte entry_candidate[SLOTS], entry_since[SLOTS]; /* the latest ratification, and one more than its round */
byte ratified[VOTERS], ratified_since[VOTERS];
byte committed;

/* What one step knows and works out. It is cleared afterwards, so it multiplies no states. */
byte me, now, heard, entrants, held, leader, winner, choice, up_to, r, v, c;
byte count[CANDIDATES + 1];
short margin;
bool was_certified;

inline maybe_add(set, possible, n) {
    if
    :: has(possible, n) -> set = set | bit_of(n)
    :: !has(possible, n) || n != me
    fi
}

inline some_of(set, possible) {
    maybe_add(set, possible, 0); maybe_add(set, possible, 1); maybe_add(set, possible, 2)
}

/* The first of Tally.standings that is in a set. */
inline first_standing(result, among) {
    for (c : 1 .. CANDIDATES) {
        if
        :: has(among, c) && count[c] > count[result] -> result = c
        :: else
        fi
    }
}

inline find_winner() {
    first_standing(leader, 255);
    margin = count[leader] - (TOTAL - units(heard));
    winner = (margin > 0 -> leader : NONE);
    for (c : 1 .. CANDIDATES) {
        if
        :: c != leader && !(margin > count[c] || (margin == count[c] && leader < c)) -> winner = NONE
        :: else
        fi
    }
}

#define entered_by(v, since) ((entry_since[at(now, v)] <= (since)) << (v))
#define units_up_to(since) units(entrants & (entered_by(0, since) | entered_by(1, since) | entered_by(2, since)))

inline binding() {
    for (v : 0 .. VOTERS - 1) {
        c = entry_candidate[at(now, v)];
        r = entry_since[at(now, v)];
        if
        :: has(entrants, v) && has(held, c) && r > up_to && is_majority(units_up_to(r)) -> choice = c; up_to = r
        :: else
        fi
    }
}

inline find_choice() {
    first_standing(choice, held);
    if
    :: choice == NONE -> binding()
    :: else
    fi;
    for (c : 1 .. CANDIDATES) {
        if
        :: choice == NONE && has(held, c) && (now == 0 || is_majority(units_up_to(0))) -> choice = c
        :: else
        fi
    }
}

inline enter(next) {
    printf("ENTER %d %d\n", next, ratified[me]);
    round[me] = next;
    entry[at(next, me)] = 1;
    entry_candidate[at(next, me)] = ratified[me];
    entry_since[at(next, me)] = ratified_since[me]
}

/* Anyone may collect any ratifications, so a candidate has committed once a certificate could be made. */
#define is_certified is_majority(units(speakers(ratification, now)))
#define require(name, condition) name = (condition); assert(name); name = false /* so that spin reports a name */
bool one_winner_a_round, agreement, unwitnessed;

inline ratify() {
    printf("RATIFY %d %d\n", now, winner);
    was_certified = is_certified;
    ratification[at(now, me)] = winner;
    require(one_winner_a_round, saying(ratification, now, winner) == speakers(ratification, now));
    if
    :: is_certified && !was_certified ->
        require(agreement, committed == NONE || committed == winner);
        require(unwitnessed, !(NO_COMMIT_WITH));
        committed = winner
    :: else
    fi;
    ratified[me] = winner;
    ratified_since[me] = now + 1
}

inline next_statement() {
    printf("voter %d votes %d entrants %d held %d: ", me, heard, entrants, held);
    for (c : 1 .. CANDIDATES) { count[c] = units(saying(vote, now, c) & heard) }
    if
    :: vote[at(now, me)] == NONE -> find_choice()
    :: else
    fi;
    if
    :: choice != NONE ->
        printf("VOTE %d %d\n", now, choice);
        vote[at(now, me)] = choice
    :: choice == NONE && is_majority(units(heard)) ->
        find_winner();
        if
        :: has(held, winner) -> ratify()
        :: !has(held, winner) && now < RUN_OFFS -> enter(now + 1)
        :: else -> printf("out of rounds\n")
        fi
    :: else -> printf("nothing\n")
    fi
}

#define is_done(v, r) (round[v] > (r) || ratification[at(r, v)] != NONE)
#define has_chosen(v, r) (round[v] > (r) || vote[at(r, v)] != NONE)
#define has_left(v, r) (round[v] > (r))
#define all(test, r) (test(0, r) && test(1, r) && test(2, r))
#define wipe(said, r) said[at(r, 0)] = 0; said[at(r, 1)] = 0; said[at(r, 2)] = 0

/* Also drops statements that no step can read again, which makes many states one. */
inline clear() {
    for (r : 0 .. RUN_OFFS) {
        if :: all(has_chosen, r) -> wipe(entry_candidate, r); wipe(entry_since, r); wipe(entry, r) :: else fi;
        if :: all(is_done, r) -> wipe(vote, r) :: else fi;
        if :: all(has_left, r) -> wipe(ratification, r) :: else fi
    }
    for (c : 1 .. CANDIDATES) { count[c] = 0 }
    me = 0; now = 0; heard = 0; entrants = 0; held = 0; leader = 0; winner = 0; choice = 0; up_to = 0; margin = 0;
    r = 0; v = 0; c = 0; was_certified = false
}

#define weigh(a, b, c) weight[0] = a; weight[1] = b; weight[2] = c

active proctype election() {
    /* The rules only compare sums of weights. With an odd total, these are all the ways that three can compare. */
    atomic {
        if
        :: WEIGHTINGS >= 1 -> weigh(1, 1, 1)
        :: WEIGHTINGS >= 2 -> weigh(2, 2, 1)
        :: WEIGHTINGS >= 3 -> weigh(3, 2, 2)
        :: WEIGHTINGS >= 4 -> weigh(4, 3, 2)
        :: WEIGHTINGS >= 5 -> weigh(3, 1, 1)
        :: WEIGHTINGS >= 6 -> weigh(4, 2, 1)
        fi;
        printf("weights %d %d %d\n", weight[0], weight[1], weight[2])
    }
    do
    :: atomic {
        if :: me = 0 :: me = 1 :: me = 2 fi;
        now = round[me];
        r = now;
        do
        :: has_left(0, r) || has_left(1, r) || has_left(2, r) -> r++
        :: r > now && speakers(entry, r) ->
            d_step { printf("voter %d hears of round %d: ", me, r); enter(r); clear() }
            break
        :: r == now && ratification[at(now, me)] == NONE ->
            some_of(heard, speakers(vote, now));
            if
            :: vote[at(now, me)] == NONE ->
                some_of(entrants, speakers(entry, now));
                for (c : 1 .. CANDIDATES) { if :: held = held | bit_of(c) :: skip fi }
            :: else -> /* it now matters only whether the winner is held */
                if :: held = bit_of(CANDIDATES + 1) - 2 :: skip fi
            fi;
            skip; /* a loop may not end by jumping into a d_step */
            d_step { next_statement(); clear() }
            break
        :: else -> me = 0; now = 0; r = 0; break
        od
    }
    od
}
