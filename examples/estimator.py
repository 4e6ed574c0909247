"""An estimator of one's own: this file and configs/model/components.yaml. With this folder on PYTHONPATH:

    hippoage train --config-dir examples/configs data.table=participants.tsv model=components

`fit` may return anything with `predict(sample)`. A `LinearModel` is saved as plain numbers, so its run opens anywhere.
"""

from dataclasses import dataclass

from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

from hippoage.data import CohortDataModule
from hippoage.models import LinearModel


@dataclass
class ComponentRegression:
    """Least squares on the first principal components of the training scans."""

    components: int = 20

    def fit(self, data: CohortDataModule) -> LinearModel:
        scans = data.train.matrix()  # (scans, channels, voxels), after smoothing and ComBat
        pca = PCA(self.components, random_state=data.seed)
        line = LinearRegression().fit(pca.fit_transform(scans.reshape(len(scans), -1)), data.train.target)
        weights = line.coef_ @ pca.components_
        per_channel = weights.reshape(scans.shape[1:])
        return LinearModel(per_channel, line.intercept_ - weights @ pca.mean_, map=per_channel)
