"""RANN's 500 bootstraps on 593 maps of 60,000 voxels, against refitting scikit-learn each time."""

import tracemalloc

import numpy as np
from harness import measure, record, sized
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

from hippoage.baselines.rann import bootstrap_networks, derive_networks

MAPS, VOXELS, DOMAINS, K, DRAWS = sized((593, 60_000, 4, 91, 500), (200, 5000, 4, 20, 20))
PEER_DRAWS = 2


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    domain, person = np.arange(MAPS) % DOMAINS, np.arange(MAPS) * 64 // MAPS
    maps = rng.standard_normal((MAPS, VOXELS), dtype=np.float32)
    maps += 0.5 * rng.standard_normal((64, VOXELS), dtype=np.float32)[person]
    for block in range(DOMAINS):
        maps[domain == block, 1000 * block : 1000 * (block + 1)] += 1
    return maps, domain


def refit(maps: np.ndarray, domain: np.ndarray, solver: str, rng: np.random.Generator) -> None:
    for _ in range(PEER_DRAWS):
        rows = rng.integers(MAPS, size=MAPS)
        pca = PCA(K, svd_solver=solver, copy=False, random_state=0)
        regression = LinearRegression().fit(pca.fit_transform(maps[rows]), np.eye(DOMAINS)[domain[rows]])
        _ = regression.coef_ @ pca.components_


def main() -> None:
    rng = np.random.default_rng(0)
    maps, domain = simulate(rng)
    networks = derive_networks(maps, domain, k=K)
    tracemalloc.start()
    ours = measure(lambda: bootstrap_networks(maps, domain, networks, draws=DRAWS))
    extra_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (ours.value[:1000, 0] > 3).mean() > 0.95, "the planted network was not recovered"
    for solver, kind in (("randomized", "its default here, approximate"), ("full", "exact, as ours is")):
        peer = measure(lambda solver=solver: refit(maps, domain, solver, rng))
        peer_seconds = peer.cpu_seconds * DRAWS / PEER_DRAWS
        record(
            f"RANN bootstrap against {solver} PCA",
            peer_seconds / ours.cpu_seconds,
            "x scikit-learn",
            target=">= 20",
            method=f"{DRAWS} draws, {MAPS} maps, {VOXELS:,} voxels, k = {K}: {ours.cpu_seconds:.1f} CPU s against "
            f"{peer_seconds:.0f} ({kind}; scaled from {PEER_DRAWS} draws)",
        )
    record(
        "RANN bootstrap memory",
        1 + extra_bytes / maps.nbytes,
        "copies of the maps",
        target="<= 2",
        method="the maps, and the peak of all further allocations",
    )


if __name__ == "__main__":
    main()
