# Also gradcam, integrated_gradients, gradient_shap, occlusion (slow), or your own as {_target_:package.module.Class}.
methods: [layercam_years, layercam, layercam_centred]  # the maps to make; [] for none
keep: null  # the maps written for each scan, such as [layercam_years,layercam_centred/signed]; [] for none; null: all
layers: true  # also make layercam's map of each layer
brain_only: true  # hold maps and tests to the brain; false covers all that the network sees
centring_scans: 64  # training scans a fold, spread over its ages, that a scan is compared with; null: all
path_steps: 2  # gradients a scan for layercam_years
fwhm_mm: 14.0  # the Gaussian that spreads layercam_years within the brain; 0 for none
steps: 16  # gradients a scan for integrated_gradients and gradient_shap
window_mm: 32.0  # the side of an occluded window; half the size takes eight times as long
stride_mm: null  # the step between windows; null: the window's size
checks: true  # test each method's maps against a random network, the mean input, the other folds, and deletion
check_scans: 80  # scans that the checks use, over all folds; three times as many for an age share
deleted_share: 0.1  # share of the brain that the deletion check replaces by the training mean
