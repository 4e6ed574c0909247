import numpy as np
import pytest
from scipy import ndimage

from hippoage.io.atlas import Atlas
from hippoage.io.grid import Grid
from hippoage.stats import cluster_table, dice, label_clusters
from hippoage.stats.clusters import peak_table
from hippoage.stats.overlap import chance_dice, top_share

AFFINE = np.array([[2.0, 0, 0, -20], [0, 2, 0, -6], [0, 0, 2, 10], [0, 0, 0, 1]])
GRID = Grid.from_affine((20, 5, 5), AFFINE)


@pytest.mark.parametrize(("connectivity", "rank"), [(6, 1), (18, 2), (26, 3)])
def test_labels_equal_scipy_with_signs_apart_and_small_clusters_gone(connectivity, rank):
    signs = np.random.default_rng(0).choice([-1, 0, 1], (12, 9, 10), p=[0.12, 0.76, 0.12])
    structure = ndimage.generate_binary_structure(3, rank)
    sizes = [n for s in (1, -1) for n in np.bincount(ndimage.label(signs == s, structure)[0].ravel())[1:]]
    found = np.bincount(label_clusters(signs, connectivity, min_size=3).ravel())[1:]
    assert found.tolist() == sorted((n for n in sizes if n >= 3), reverse=True)


def test_channels_are_labelled_apart():
    assert label_clusters(np.ones((2, 2, 2, 2), dtype=bool)).max(axis=(1, 2, 3)).tolist() == [1, 2]


def test_tables_give_peaks_in_millimetres_with_their_regions():
    z = np.zeros(GRID.shape)
    z[:10, 2, 2] = [4, 6, 4, 5.5, 4, 4.2, 4.4, 5, 4.1, 4]
    z[10:12, 2, 2] = [-4, -9]
    regions = np.zeros(GRID.shape, dtype=np.int32)
    regions[:7] = 1
    labels, atlas = label_clusters(np.sign(z)), Atlas(regions, GRID, {1: "Left"})
    assert cluster_table(z, labels, GRID, atlas).to_numpy().tolist() == [
        [1, 10, pytest.approx(80), -18, -2, 14, 6, "Left", "Left 70%; unlabelled 30%"],
        [2, 2, pytest.approx(16), 2, -2, 14, -9, "unlabelled", "unlabelled 100%"],
    ]
    assert peak_table(z, labels, GRID).peak_z.tolist() == [6, 5, -9]
    assert peak_table(z, labels, GRID, min_distance_mm=4).peak_z.tolist() == [6, 5.5, 5, -9]


def test_no_clusters_give_a_table_with_headers_only():
    nothing = np.zeros(GRID.shape, dtype=np.int32)
    table = cluster_table(nothing, label_clusters(nothing), GRID, Atlas(nothing, GRID, {}))
    assert table.empty and {"x_mm", "peak_z", "region"} <= set(table)


def test_overlaps_have_their_closed_forms():
    assert dice([1, 1, 0], [0, 1, 1]) == 0.5 and np.isnan(dice([0], [0]))
    assert np.flatnonzero(top_share([np.nan, *range(10)], 0.2)).tolist() == [9, 10]
    a, b = np.random.default_rng(0).normal(size=(2, 20000))
    assert dice(top_share(a), top_share(a)) == 1 and dice(top_share(a), top_share(b)) == pytest.approx(
        chance_dice(20, 20, 100), abs=0.02
    )
    assert dice(top_share(a > 3), top_share(b > 3)) < 0.1
