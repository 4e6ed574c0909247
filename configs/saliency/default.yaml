methods: [layercam, layercam_centred]  # also gradcam, integrated_gradients, gradient_shap and occlusion (slow); [] for none
layers: true  # also write layercam's map of each layer
centring_scans: 64  # training scans a fold, spread over its ages, that layercam_centred is centred on; null: all
steps: 16  # gradients a scan for integrated_gradients and gradient_shap
window_mm: 32.0  # the side of an occluded window; half the size takes eight times as long
stride_mm: null  # the step between windows; null: the window's size
checks: true  # test each method's maps against a random network, the mean input, the other folds, and deletion
check_scans: 80  # scans that the checks use, over all folds
deleted_share: 0.1  # share of the brain that the deletion check replaces by the training mean
