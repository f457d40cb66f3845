"""What calibration and amortised updates do to the value at risk.

python profiling/risk_study.py
"""

import warnings

import numpy as np
import tasks
from data_folder import paper_indices

import bctx_fast as bx

DAYS = 1040

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    indices = {name: np.loadtxt(file) for name, file in paper_indices().items()}
    plain, calibrated = (
        bx.backtest(bx.BCTVolatility(), indices, -DAYS, calibrate=calibrate) for calibrate in (False, True)
    )
    for alpha in (0.01, 0.05):
        rejected = [int((runs.var_test(alpha)["kupiec_p_value"] < 0.05).sum()) for runs in (plain, calibrated)]
        losses = np.array(
            [[run.losses("pinball", q=alpha).mean() for run in runs.values()] for runs in (plain, calibrated)]
        )
        ratio = np.mean(losses[1] / losses[0])
        print(f"{alpha:.0%}: Kupiec rejects {rejected} of {len(indices)}; pinball ratio {ratio:.4f}")
    exact = bx.backtest(bx.BCTVolatility(exact=True), indices, -DAYS)
    moved = max(abs(exact[name].log_score - plain[name].log_score) for name in plain)
    print(f"amortised updates move a log score by at most {moved:.3f}")
    for name, task in tasks.volatility_tasks().items():
        runs = (
            bx.backtest(bx.BCTForest("volatility"), task.y, task.start, context=task.context, calibrate=c)
            for c in (False, True)
        )
        print(name, [f"{test.breaches / test.n:.2%}" for test in (run.var_test() for run in runs)])
