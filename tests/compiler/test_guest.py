"""sceam in someone else's JAX program. All data are synthetic."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from jax._src import compiler

import sceam
from sceam.compiler import _options

from ..conftest import ROOT

HOST = """
import gc, json, os
import jax, jax.numpy as jnp, numpy as np, pandas, scipy.special
from jax._src import compiler, xla_bridge

def options():
    made = compiler.get_compile_options(1, 1, env_options_overrides=None)
    return dict(made.env_option_overrides), b"unrolling" in made.SerializeAsString()

def state():
    return {**jax.config.values, **os.environ, "collector": (gc.isenabled(), gc.get_freeze_count(), gc.get_threshold())}

before = state()
import sceam
from sceam import Model, fit
started = xla_bridge.backends_are_initialized()
jax.config.update("jax_num_cpu_devices", 3)
model = Model(lambda level, u: jnp.sum((np.arange(4.0) - level - u) ** 2 + u**2), 0.0, np.zeros(4))
level, after = float(fit(model).params), state()
changed = sorted(name for name in {*before, *after} if before.get(name) != after.get(name))
own = jax.jit(model.marginal_nll)(level).devices() == {jax.devices()[0]}
print(json.dumps([level, started, len(jax.devices()), own, changed, *options()]))
"""


def test_the_host_keeps_its_settings_and_its_environment():
    environment = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    printed = subprocess.check_output([sys.executable, "-c", HOST], env=environment, cwd=ROOT)
    level, started, devices, own, changed, options, no_unrolling = json.loads(printed)
    assert level == pytest.approx(1.5) and not started and devices == 3 and own
    assert changed == ["jax_enable_x64", "jax_num_cpu_devices"]
    assert options == ({_options.EMITTERS: False} if jax.lib.__version__ == "0.10.2" else {}) and not no_unrolling


def test_our_own_programs_get_the_option_that_jax_cannot_set():
    options = _options.safe_options()
    ours = compiler.get_compile_options(1, 1, env_options_overrides=options)
    assert b"xla_cpu_disable_loop_unrolling" in ours.SerializeAsString()
    assert dict(ours.env_option_overrides)["xla_backend_optimization_level"] == 1


def test_a_fit_says_so_if_float64_is_off_again():
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=12)})
    models = sceam.DSEM("x -> x, 1, r", data), sceam.Model(lambda level, _: (level - 1) ** 2, 0.0)
    for model in models:
        before = sceam.fit(model)
        with jax.enable_x64(False):
            for use in (sceam.fit, lambda model: model.marginal_nll(model.params)):
                with pytest.raises(sceam.InputError, match="jax_enable_x64"):
                    use(model)
        assert sceam.fit(model).nll == before.nll
