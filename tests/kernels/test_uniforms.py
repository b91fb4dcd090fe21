import numpy as np
from scipy import stats

from cvar_opt.compute.uniforms import splitmix, start_of_stretch


def test_the_vector_loop_gives_splitmix64_as_worked_out_in_whole_numbers():
    state, expected = 1234567, []
    for _ in range(100):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        bits = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(((bits ^ bits >> 31) >> 12) / 2**52)
    found = np.empty(100)
    splitmix(np.uint64(1234567), found)
    assert found.tolist() == expected


def test_columns_and_successive_calls_are_uniform_and_uncorrelated():
    rng = np.random.default_rng(0)
    stretches = np.empty((2, 10_000, 16))
    for stretch in stretches:
        splitmix(start_of_stretch(rng), stretch.reshape(-1))
    table = np.hstack(stretches)
    assert stats.kstest(table.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(table.T) - np.eye(32)).max() < 0.045
