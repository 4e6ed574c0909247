import numpy as np
import torch
from torch.nn.modules.module import register_module_forward_pre_hook

from hippoage.saliency import Explainer, SaliencySettings, check_saliency


def test_no_prediction_map_or_check_is_made_in_tf32(make_study):
    study, allowed = make_study(n=8), set()
    with register_module_forward_pre_hook(lambda *_: allowed.add(torch.backends.cudnn.allow_tf32)):
        study[0].folds[0].model.predict(study[2], np.arange(2))
        explainer = Explainer(*study, SaliencySettings(methods=("layercam_centred",)))
        explainer.maps(np.array([0]), explainer.methods)
        check_saliency(explainer)
    assert allowed == {False} and torch.backends.cudnn.allow_tf32
