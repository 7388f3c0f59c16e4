import numpy as np
import pyarrow as pa

from flockcast.commands.writers import sorted_on_disk


def test_rows_that_do_not_fit_one_part_come_out_in_order(monkeypatch):
    monkeypatch.setattr("flockcast.commands.writers.PART_BYTES", 5000)
    random = np.random.default_rng(0)
    rows = pa.table(
        {".id": random.choice(["a", "b", None], 3000), "step": random.permutation(3000)}
    )
    with sorted_on_disk((rows[at : at + 70] for at in range(0, 3000, 70)), [".id", "step"]) as (
        count,
        parts,
    ):
        parts = list(parts)
    assert (count, max(map(len, parts)) < 700) == (3000, True)
    expected = rows.to_pandas().sort_values([".id", "step"], ignore_index=True)
    assert pa.concat_tables(parts).to_pandas().equals(expected)
