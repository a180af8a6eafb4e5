import numpy as np
import pytest

import sceam

from . import yellowtail


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "ex1_m2" else pytest.mark.slow) for name in yellowtail.CASES]
)
def test_whams_fit_is_reached_from_our_own_starts(reference, name):
    case, model = yellowtail.load(reference, name)
    fit, theirs = sceam.fit(model), case["parameters"]
    print(f"{name}: nll {fit.nll:.6f}, less WHAM's {fit.nll - case['nll']:.1e}")
    assert fit.nll == pytest.approx(case["nll"], abs=1e-4, rel=0)
    assert fit.n_fixed == case["n_fixed"]

    for quantity in ("ssb", "recruitment"):
        ours = fit.derived(quantity)
        assert (np.abs(ours["estimate"] - case["at_random_effect_mode"][quantity]) < 0.01 * ours["std_error"]).all()
    expected = {
        "V[recdev]" if name.startswith("ex2") else "sd[recruitment]": theirs["sigma_recruitment"],
        "sd[survival]": theirs.get("sigma_older_ages"),
        "beta": theirs.get("covariate_effect_on_log_recruitment", theirs.get("covariate_effect_on_log_M")),
        "phi": theirs.get("covariate_autocorrelation"),
    }
    expected |= {
        f"fleet1_log_f[{y}]": np.log(f) for y, f in zip(case["years"], theirs["fully_selected_F"], strict=True)
    }
    table = fit.parameters
    for label, value in expected.items():
        if value is not None:
            assert abs(table.loc[label, "estimate"] - value) < 0.01 * table.loc[label, "std_error"], label

    components = case["at_random_effect_mode"]["joint_nll_components"]
    ours = [fit.components["fleet1_catch"], fit.components["fleet1_ages"], fit.components.filter(like="_index").sum()]
    # Components are not stationary at the optimum, so they show WHAM's stopping error at first order.
    np.testing.assert_allclose(
        ours, [components[k] for k in ("total_catch", "catch_composition", "indices")], atol=1e-3
    )
