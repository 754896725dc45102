"""The writes that bring a switch to the wanted entries, whatever it holds and answers."""

import random

import pytest

from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import Operation, Result, no_entries
from supercharger.core.dataplane.state import EntryStatus, WantedState

GROUP, TAG, MISS = Table.BACKUP_GROUP, Table.TAG, Table.CACHE_MISS
ONE, TWO = Action("admit", (1,)), Action("admit", (2,))


class Rig:
    """A switch that answers as P4Runtime has it."""

    def __init__(self, switches=1):
        self.tables = WantedState(switches)
        self.reconciler, self.held = self.tables.reconcilers[0], no_entries()
        self.now, self.refusing, self.log = 0, False, []
        self.reconciler.connect(self.held)

    def carry_out(self, writes):
        for write in writes:
            entries, result = self.held[write.table], Result.DONE
            if self.refusing:
                result = Result.REFUSED
            elif (write.key in entries) == (write.operation is Operation.INSERT):
                result = Result.EXISTS if write.key in entries else Result.MISSING
            elif write.operation is Operation.DELETE:
                del entries[write.key]
            else:
                entries[write.key] = write.action
            self.log.append((write.operation.value, *write.key, result.value))
            self.reconciler.finish(write, result, self.now)

    def settle(self):
        """Returns the writes, each with its key and its result."""
        self.log = []
        while self.reconciler.has_urgent or self.reconciler.has_bulk:
            self.carry_out(self.reconciler.take_urgent() or self.reconciler.take_bulk(100))
        return self.log

    def put(self, table, *numbers, action=ONE, **keys):
        for number in numbers:
            self.tables.put(table, (number,), action, **keys)

    def status(self, table, number):
        return self.tables.status([(table, (number,))])


def numbers(writes):
    return [write.key[0] for write in writes]


@pytest.mark.parametrize("seed", range(30))
def test_a_switch_ends_up_as_wanted_and_is_never_said_to_hold_what_it_lacks(seed):
    rng, rig, batches = random.Random(seed), Rig(), []
    slots = [(table, (n,)) for table in (GROUP, TAG, Table.ACL, MISS) for n in range(2)]
    for _ in range(200):
        rig.now += 0.5
        match rng.choices(["put", "take", "answer", "retry", "connect"], [8, 5, 5, 2, 1])[0]:
            case "put":
                rig.tables.put(*rng.choice(slots), rng.choice([ONE, TWO, None]), rng.random() < 0.3)
            case "take":
                batches.append(rig.reconciler.take_urgent() or rig.reconciler.take_bulk(2))
            case "answer" if batches:
                rig.refusing = rng.random() < 0.2
                rig.carry_out(batches.pop(rng.randrange(len(batches))))
            case "retry":
                rig.reconciler.retry(rig.now)
            case "connect":
                rig.reconciler.disconnect()
                batches, (table, key) = [], rng.choice(slots)
                rig.held[table][key] = TWO
                rig.reconciler.connect(rig.held)
        under_way = [(write.table, write.key) for batch in batches for write in batch]
        assert len(under_way) == len(set(under_way))
        assert {result for *_, result in rig.log} <= {"done", "refused"}
        for table, key in slots:
            if rig.status(table, *key) is EntryStatus.INSTALLED:
                assert rig.held[table].get(key) == rig.tables.wanted[table].get(key)
    rig.refusing = False
    for batch in batches:
        rig.carry_out(batch)
    rig.reconciler.retry(rig.now + 60)
    rig.settle()
    assert (rig.held, rig.reconciler.pending) == (rig.tables.wanted, 0)


@pytest.mark.parametrize(
    ("before", "behind_our_back", "wanted", "writes"),
    [
        (None, TWO, ONE, [("insert", 1, "exists"), ("modify", 1, "done")]),
        (TWO, None, ONE, [("modify", 1, "missing"), ("insert", 1, "done")]),
        (TWO, None, None, [("delete", 1, "missing")]),
    ],
)
def test_a_write_that_meets_something_else_is_put_right(before, behind_our_back, wanted, writes):
    rig = Rig()
    rig.put(TAG, 1, action=before)
    rig.settle()
    rig.held[TAG] = {(1,): behind_our_back} if behind_our_back else {}
    rig.put(TAG, 1, action=wanted)
    assert rig.settle() == writes
    assert (rig.held[TAG].get((1,)), rig.status(TAG, 1)) == (wanted, EntryStatus.INSTALLED)


def test_a_change_that_is_undone_in_time_costs_no_write():
    rig = Rig()
    rig.put(TAG, 1)
    rig.tables.remove(TAG, (1,))
    assert (rig.settle(), rig.reconciler.pending) == ([], 0)


def test_a_batch_is_of_one_table_and_what_is_referred_to_comes_first():
    rig = Rig()
    rig.put(MISS, 9)
    rig.put(TAG, 1, 2, 3)
    rig.put(GROUP, 7)
    rig.tables.hasten(TAG, (3,))
    assert not rig.reconciler.has_urgent
    assert [numbers(rig.reconciler.take_bulk(2)) for _ in range(5)] == [[7], [3, 1], [2], [9], []]


def test_urgent_changes_make_one_batch_and_never_wait_in_the_bulk():
    rig = Rig()
    rig.put(GROUP, 1, 2, 3)
    rig.settle()
    rig.tables.remove(GROUP, (1,))
    rig.tables.remove(GROUP, (2,), urgent=True)
    rig.put(TAG, 4, urgent=True)
    assert [numbers(rig.reconciler.take_bulk(9)) for _ in range(2)] == [[1], []]
    assert rig.reconciler.has_urgent
    assert numbers(rig.reconciler.take_urgent()) == [2, 4]


def test_a_refused_write_is_tried_again_after_a_pause_or_when_it_changes():
    rig = Rig()
    rig.now, rig.refusing = 100, True
    rig.put(TAG, 1, 2, 3, 4)
    assert rig.status(TAG, 1) is EntryStatus.PENDING
    rig.settle()
    rig.refusing = False
    rig.reconciler.retry(100.1)
    assert (rig.settle(), rig.status(TAG, 1)) == ([], EntryStatus.FAILED)
    rig.put(TAG, 3, action=TWO)
    assert rig.settle() == [("insert", 3, "done")]
    rig.reconciler.retry(130, limit=2)
    assert rig.settle() == [("insert", 1, "done"), ("insert", 2, "done")]
    rig.reconciler.retry(130)
    assert rig.settle() == [("insert", 4, "done")]


def test_a_late_read_of_cache_miss_costs_only_the_differences_and_none_is_urgent():
    rig = Rig()
    rig.put(MISS, 1, 2, 3)
    rig.held[MISS] = {(1,): ONE, (2,): TWO, (4,): ONE, (5,): ONE}
    rig.reconciler.connect({table: {} for table in Table if table is not MISS})
    rig.put(MISS, 5)
    assert (rig.settle(), rig.status(MISS, 1)) == ([], EntryStatus.PENDING)
    for _ in rig.tables.take_in_misses(0, {MISS: rig.held[MISS]}):
        assert not (rig.reconciler.take_bulk(9) or rig.reconciler.has_urgent)
    assert not rig.reconciler.has_urgent
    assert sorted(rig.settle()) == [
        ("delete", 4, "done"),
        ("insert", 3, "done"),
        ("modify", 2, "done"),
    ]


def test_an_audit_repairs_in_the_bulk_and_leaves_what_changed_while_it_read():
    rig = Rig()
    rig.put(TAG, 1, 2, 3)
    rig.settle()
    rig.put(TAG, 4)
    rig.held[TAG] |= {(1,): TWO, (9,): ONE}
    del rig.held[TAG][2,]
    rig.reconciler.begin_audit()
    found = {table: dict(entries) for table, entries in rig.held.items()}
    rig.put(TAG, 3, action=TWO)
    rig.settle()
    assert (rig.reconciler.audit(found), rig.reconciler.has_urgent) == (3, False)
    assert sorted(rig.settle()) == [
        ("delete", 9, "done"),
        ("insert", 2, "done"),
        ("modify", 1, "done"),
    ]


def test_an_audit_that_a_new_connection_has_overtaken_counts_for_nothing():
    rig = Rig()
    rig.put(TAG, 1)
    rig.reconciler.begin_audit()
    rig.reconciler.connect(rig.held)
    rig.settle()
    assert (rig.reconciler.audit(no_entries()), rig.settle()) == (0, [])


def test_a_lost_twin_holds_up_just_the_entries_that_it_may_lack():
    rig = Rig(switches=2)
    twin = rig.tables.reconcilers[1]
    rig.put(TAG, 1)
    rig.settle()
    twin.connect(rig.held)
    rig.put(TAG, 2)
    twin.disconnect()
    rig.put(TAG, 3)
    rig.settle()
    held, lacking = EntryStatus.INSTALLED, EntryStatus.FAILED
    assert [rig.status(TAG, n) for n in (1, 2, 3)] == [held, lacking, lacking]
    rig.reconciler.disconnect()
    assert rig.status(TAG, 1) is lacking


def test_a_prefix_leaves_cache_miss_only_in_a_batch_after_the_one_that_replaces_it():
    rig = Rig()
    for table in TAG, MISS:
        rig.put(table, 1, 2, 3, 4)
    rig.settle()
    for table in TAG, MISS:
        for number, action in (1, None), (5, ONE), (2, None), (6, ONE), (3, None), (4, None):
            rig.put(table, number, action=action)
    batches = [numbers(rig.reconciler.take_bulk(6)) for _ in range(3)]
    assert batches == [[1, 5, 2, 6, 3, 4], [1, 5, 6], [2, 3, 4]]
