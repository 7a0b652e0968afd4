import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ase_adaptive.runtime.threads import Scratch, Team


def test_map_keeps_the_order(team: Team) -> None:
    assert team.map(lambda n: n * n, range(50)) == [n * n for n in range(50)]
    assert team.map(str, []) == []


@pytest.mark.parametrize(("length", "grain"), [(0, 1), (1, 1), (7, 1), (10, 4), (3, 8)])
def test_split_covers_the_range_once(team: Team, length: int, grain: int) -> None:
    parts = team.split(lambda some: some, length, grain)
    assert [n for some in parts for n in range(length)[some]] == list(range(length))
    assert all(some.start % grain == 0 for some in parts)


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_shared_threads_really_run_together(size: int) -> None:
    """Each item waits for all the threads that it was promised."""

    def meet(item: int, part: Team) -> tuple[int, int]:
        barrier = threading.Barrier(part.size, timeout=20)
        part.map(lambda _: barrier.wait(), range(part.size))
        return item, part.size

    team = Team()
    with team.working(size):
        assert team.share(meet, [0]) == [(0, size)]
        for count in range(2, 8):
            assert [item for item, _ in team.share(meet, range(count))] == list(range(count))


def test_error_in_any_thread_reaches_the_caller_and_no_thread_survives() -> None:
    team, before, barrier = Team(), set(threading.enumerate()), threading.Barrier(2, timeout=20)

    def fail_in_the_pool(_: int) -> None:
        barrier.wait()
        if threading.current_thread() not in before:
            raise KeyError("lost")

    with pytest.raises(KeyError, match="lost"), team.working(2):
        team.map(fail_in_the_pool, range(2))
    assert set(threading.enumerate()) == before


def test_blas_is_serial_until_the_last_calculation_ends() -> None:
    def limits() -> set[int]:
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        if limits() != {2}:
            pytest.skip("this BLAS has no thread limit to set")
        first, second = Team().working(2), Team().working(1)
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert limits() == {1}
        assert limits() == {2}


def test_scratch_is_aligned_reused_and_private_to_a_thread() -> None:
    scratch, addresses = Scratch(), []
    mine = scratch.array("a", (100,), complex)
    assert mine.ctypes.data % 64 == 0
    assert scratch.array("a", (3, 5), "float32").ctypes.data == mine.ctypes.data
    thread = threading.Thread(target=lambda: addresses.append(scratch.array("a", (100,), complex).ctypes.data))
    thread.start()
    thread.join()
    assert addresses[0] != mine.ctypes.data


def test_lent_memory_passes_between_threads_but_is_never_lent_twice() -> None:
    scratch, addresses = Scratch(), []

    def borrow() -> None:
        with scratch.lend((100,), float) as array:
            addresses.append(array.ctypes.data)

    def borrow_in_a_new_thread() -> None:
        thread = threading.Thread(target=borrow)
        thread.start()
        thread.join()

    borrow_in_a_new_thread()
    with scratch.lend((100,), float) as mine:
        borrow_in_a_new_thread()
        borrow()
    assert addresses[0] == mine.ctypes.data and len(set(addresses)) == 3
