import asyncio
import gc
import tomllib
import weakref
from contextlib import closing

import aiohttp

from softgauge.engine.engine import Engine
from softgauge.plant import parse_plant
from softgauge.service.service import Service
from softgauge.store.store import Store
from support.broker import HOST
from support.north import BALANCE, ESTIMATOR


def test_a_service_that_a_reload_has_ended_is_freed_with_its_engine(tmp_path, broker):
    plant = parse_plant(
        tomllib.loads(BALANCE + ESTIMATOR) | {"mqtt": {"url": broker.url}, "http": {"listen": f"{HOST}:0"}}
    )

    async def serve_once(store):
        service, engine, stop = Service(plant, store), Engine(plant), asyncio.Event()
        serving = asyncio.create_task(service.run(stop, engine))
        while service.why_not_ready():  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        async with aiohttp.ClientSession(service.url) as client:
            for route in ("/metrics", "/api/estimators/tank", "/"):
                assert (await client.get(route)).status == 200
        stop.set()
        await serving
        return weakref.ref(service), weakref.ref(engine)

    with closing(Store(tmp_path / "store")) as store:
        ended = asyncio.run(asyncio.wait_for(serve_once(store), 240))
        gc.collect()
        assert [reference() for reference in ended] == [None, None]
