import math

import numpy as np
import pytest

from dynpbdw import Limits
from dynpbdw.basis.cache import BasisCache
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.messages.types import Batch, estimate_message
from dynpbdw.models.registry import load_models
from dynpbdw.specs.resolve import Catalogue
from dynpbdw.wire.codecs import to_json
from tests.support.cases import SMALL, batch, merged


def ragged_batch(random, t, index):
    """Mostly as announced. One sensor is dead for a while."""
    content = batch(t)
    if 20 < index < 40:
        content["values"]["q"][2] = content["values"]["p"][2] = None
    oddity = random.integers(12)
    if oddity == 0:
        content["positions"] = random.uniform(-3, 3, (6, 1)).tolist()
    if oddity == 1:
        content["next_t"] = t + random.choice([0.0, 0.013, 0.04])
    if oddity == 2:
        content["t"] = t + 0.02
    return Batch(**content)


@pytest.mark.parametrize("sensors", [{}, {"max_speed": 3, "foresight": 0}])
def test_planning_ahead_is_used_and_changes_no_bit(sensors):
    context = Context(Catalogue(load_models()), BasisCache(2**28), Limits())
    engine, plain = Engine.create(merged(SMALL, interval=0.02, sensors=sensors), context)
    eager, random, used = Engine.restore(engine.dump(plain), context)[1], np.random.default_rng(0), 0
    for index in range(100):
        content = ragged_batch(random, math.ceil(100 * plain.next.t - 1e-6) / 100 + 1e-12 * index, index)
        plain, expected = engine.step(plain, content)
        engine.foresee(before := eager)
        eager, estimate = engine.step(eager, content)
        assert to_json(estimate_message(estimate)) == to_json(estimate_message(expected))
        used += any(move.plan is eager.plan for move in before.foreseen)
    assert 30 < used < 80
