import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.dialects import AgentRun


@pytest.mark.long
def test_twenty_readers_that_keep_dropping_get_all_that_eight_producers_write(serve):
    first, second = serve(), serve()
    run = AgentRun(first.api())
    workers = [run.api, second.client(run.api.key)]

    def produce(producer):
        chance, written = random.Random(producer), {}
        while len(written) < 2500:
            count = min(chance.randint(1, 20), 2500 - len(written))
            texts = [f"{producer}/{len(written) + n}" for n in range(count)]
            answer = run.write(*texts, via=chance.choice(workers))
            written |= dict(enumerate(texts, answer["first_seq"]))
        return written

    def read(reader):
        chance, seen = random.Random(-reader), []
        while not seen or seen[-1][1] is not None:
            with run.follow(via=chance.choice(workers), since_seq=seen[-1][0] if seen else 1) as s:
                seen += [(int(f.id), run.text(f)) for f in s.take(chance.randint(1, 3000))]
        return seen[:-1]

    with ThreadPoolExecutor(28) as pool:
        readers = [pool.submit(read, reader) for reader in range(20)]
        try:
            parts = list(pool.map(produce, range(8)))
        finally:
            run.finish()
    written = sorted(item for part in parts for item in part.items())
    assert [seq for seq, _ in written] == list(range(2, 20_002))
    for reader in readers:
        assert reader.result() == written
