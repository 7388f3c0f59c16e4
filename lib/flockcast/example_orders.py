"""Write the order lines that docs/tutorial.md uses, as a shop's system would export them.

    python -m flockcast.example_orders

orders.csv ends in September 2024, and newer.csv in November. The orders are simulated.
"""

import numpy as np
import pandas as pd

PRODUCTS = {"Bücher": 6.0, "Garden": 2.0, "Toys": 3.0}
REGIONS = {"North": 1.0, "South": 1.5}


def order_lines() -> pd.DataFrame:
    random, days = np.random.default_rng(0), pd.date_range("2021-01-01", "2024-11-30")
    seasons = {
        "Bücher": 1 + 0.3 * (days.month == 12),
        "Garden": 1 - 0.7 * np.cos(days.dayofyear.to_numpy() * 2 * np.pi / 365),
        "Toys": 1 + 1.5 * (days.month >= 11),
    }
    parts = [
        pd.DataFrame(
            {
                "Order Date": days.repeat(random.poisson(rate * size * seasons[product])),
                "Region": region,
                "Product": product,
            }
        )
        for product, rate in PRODUCTS.items()
        for region, size in REGIONS.items()
    ]
    lines = pd.concat(parts).sort_values("Order Date", kind="stable")
    return lines.assign(Sales=random.gamma(8, 3, len(lines)).round(2))


if __name__ == "__main__":
    lines = order_lines()
    for name, last in {"orders.csv": "2024-09-30", "newer.csv": "2024-11-30"}.items():
        lines[lines["Order Date"] <= last].to_csv(
            name, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="cp1252", index=False
        )
