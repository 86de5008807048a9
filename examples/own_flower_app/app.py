"""A Flower app of your own: your data loading, with dpqr-torch's client and Strategy."""

import numpy as np
import pandas as pd
from flwr.serverapp import ServerApp

from dpqr_torch import PrivateQuantileRegressor
from flower_app import DPQRStrategy, make_client_app


def load_site(context):
    """Return the site's name, covariates and response. A real site would query its own database here."""
    site = context.node_config["partition-id"]
    rng = np.random.default_rng(site)
    stays = pd.DataFrame({"age": rng.uniform(18, 90, 8000), "emergency": rng.random(8000) < 0.3})
    days = 0.05 * stays["age"] + 2 * stays["emergency"] + rng.exponential(size=8000)
    return f"hospital {site}", stays, days


client = make_client_app(load_site)
server = ServerApp()


@server.main()
def main(grid, context):
    estimator = PrivateQuantileRegressor(quantile=0.9, epsilon=1.0, inference="selected", noise="sites")
    DPQRStrategy(estimator, sites=2).start(grid)
    print(estimator.summary())
