"""The engine on a store, without the service around it."""

import json
from contextlib import closing, contextmanager

from softgauge.engine.engine import Engine
from softgauge.service.solver import Solver
from softgauge.store.store import Store
from softgauge_connectors.samples import Samples
from support.engine import samples


class Solving:
    def __init__(self, plant, store):
        self.store, self.solver = store, Solver(Engine(plant), store)
        store.retention.limit(plant.store.max_size, plant.store.keep, 2)
        store.serve(plant.used_tags(), [])
        self.solver.resume()

    def write(self, data):
        self.store.append([Samples(*samples(self.solver.engine, data))])

    def solve(self, hurry=False):
        while not self.solver.turn(self.store.last_entry, hurry).caught_up:
            pass

    def records(self):
        return [json.loads(letter.text) for letter in self.store.letters_after(0, -1)]


@contextmanager
def solving(plant, folder):
    """Leaving it is a crash: nothing more is saved."""
    with closing(Store(folder)) as store:
        yield Solving(plant, store)
