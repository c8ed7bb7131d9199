"""Prometheus metrics. They are totals and name no session."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKETS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.latency = Histogram(
            "dynpbdw_batch_seconds", "Time to answer and store a batch", registry=registry, buckets=_BUCKETS
        )
        self.batches = Counter("dynpbdw_batches", "Batches accepted", registry=registry)
        self.errors = Counter("dynpbdw_errors", "Errors answered", ["code"], registry=registry)
        self.warnings = Counter("dynpbdw_warnings", "Warnings answered", ["code"], registry=registry)
        self.sessions = Gauge("dynpbdw_sessions", "Sessions in memory", registry=registry)
        self.connections = Gauge("dynpbdw_connections", "Open requests and sockets", registry=registry)
        self.cache = Gauge("dynpbdw_basis_cache_bytes", "Basis states kept for reuse", registry=registry)
        for code in ("low_beta", "underdetermined", "high_residual"):
            self.warnings.labels(code)
