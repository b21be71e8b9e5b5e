import asyncio

from hotset_server.engine.loop_share import INLINE_SECONDS, LoopShare


async def passes_taken(costs, cancel=()):
    """The pass of the event loop in which each job ran, counted from the first."""
    share, loop, ran, passes = LoopShare(), asyncio.get_running_loop(), {}, [0]

    def count():
        passes[0] += 1
        loop.call_soon(count)

    async def job(number, cost):
        if share.spent:
            await share.wait()
        ran[number] = passes[0]
        share.charge(cost * INLINE_SECONDS)

    count()
    jobs = [asyncio.create_task(job(*each)) for each in enumerate(costs)]
    await asyncio.sleep(0)
    for number in cancel:
        jobs[number].cancel()
    await asyncio.wait(jobs)
    await asyncio.sleep(0)
    assert not share.spent
    return {number: when - ran[0] for number, when in ran.items()}


def test_jobs_within_the_share_run_at_once():
    assert asyncio.run(passes_taken([0.3] * 4)) == dict.fromkeys(range(4), 0)


def test_long_jobs_take_a_pass_each_in_order():
    ran = asyncio.run(passes_taken([3] * 5))
    assert list(ran) == [0, 1, 2, 3, 4]
    assert len(set(ran.values())) == 5


def test_short_jobs_that_wait_go_as_many_to_a_pass_as_fit():
    ran = list(asyncio.run(passes_taken([0.3] * 10)).values())
    assert [ran.count(when) for when in sorted(set(ran))] == [4, 3, 3]


def test_a_job_that_is_cancelled_gives_up_its_turn():
    second = asyncio.run(passes_taken([3] * 2))[1]
    assert asyncio.run(passes_taken([3] * 4, cancel=[1, 2])) == {0: 0, 3: second}
