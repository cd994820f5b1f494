"""Lay a graph out on workers: of the tasks that are ready, each goes where it can end first."""

import heapq
from dataclasses import dataclass

from dask.order import order
from dask.task_spec import DataNode
from scale.graphs import Graph
from scale.tasks import COPY, NETWORK, STORE, WHOLE_STORE, TaskModel


@dataclass
class Outcome:
    seconds: float = 0.0
    read: float = 0.0
    written: float = 0.0
    sent: float = 0.0


class Cluster:
    """Remembers, from graph to graph, which workers hold each result."""

    def __init__(self, workers: int, model: TaskModel) -> None:
        self.model, self.slots = model, [None] * workers
        self.holders: dict[str, set[int]] = {}
        self.sizes: dict[str, float] = {}

    def run(self, graph: Graph) -> Outcome:
        """No transfer overlaps with arithmetic, and the graph travels through the scheduler."""
        tasks, outcome = graph.tasks, Outcome()
        held = {x: DataNode(x, None) for task in tasks.values() for x in task.dependencies}
        rank, free, ends = order(held | tasks), [0.0] * len(self.slots), {}
        waiting = {key: set(task.dependencies & tasks.keys()) for key, task in tasks.items()}
        ready = [(0.0, rank[key], key) for key, inputs in waiting.items() if not inputs]
        heapq.heapify(ready)
        while ready:
            start, _, key = heapq.heappop(ready)
            ends[key] = self._place(key, graph, start, free, outcome)
            for other in [each for each, inputs in waiting.items() if key in inputs]:
                waiting[other].remove(key)
                if not waiting[other]:
                    last = max(ends.get(each, 0.0) for each in tasks[other].dependencies)
                    heapq.heappush(ready, (last, rank[other], other))
        on_store = (outcome.read + outcome.written) / WHOLE_STORE
        outcome.seconds = max(*free, on_store) + 2 * graph.size / NETWORK
        return outcome

    def _place(
        self, key: str, graph: Graph, start: float, free: list[float], outcome: Outcome
    ) -> float:
        task = graph.tasks[key]
        inputs = sorted(task.dependencies)
        cost = self.model.cost(key.rpartition("-")[0], task, [self.sizes[x] for x in inputs])

        def option(worker: int) -> tuple[float, int, float, float]:
            sent = sum(self.sizes[x] for x in inputs if worker not in self.holders[x])
            loaded = cost.loaded * (self.slots[worker] != cost.slot)
            traffic = sent / NETWORK + (cost.read + cost.written + loaded) / STORE + loaded / COPY
            return max(start, free[worker]) + traffic + cost.seconds, worker, sent, loaded

        end, worker, sent, loaded = min(map(option, range(len(free))))
        free[worker], self.slots[worker] = end, cost.slot or self.slots[worker]
        for each in inputs:
            self.holders[each].add(worker)
        self.holders[key], self.sizes[key] = {worker}, cost.result
        outcome.read += cost.read + loaded
        outcome.written += cost.written
        outcome.sent += sent
        return end
