# The left and right hippocampus: labels 17 and 53 of each run's segmentation, else spheres in MNI space.
labels: null  # other labels, by number or name, as in seeds.labels.left=18 seeds.labels.right=[53,54]
atlas: null  # a label image for everyone, in place of their own segmentations
masks: null  # mask files, as in seeds.masks.left=l.nii.gz seeds.masks.right=r.nii.gz
spheres: null  # MNI centres in mm, as in seeds.spheres.pcc=[0,-52,26]
radius_mm: 6  # of spheres
part: whole  # whole, anterior or posterior
split_y_mm: -21  # the anterior part starts at this MNI y
split: null  # a label image to cut by instead: 1 anterior, 2 posterior
name: ''  # a name for these seeds in file names; empty chooses one
presets: null  # several in one pass, each with its own table, as in seeds=[hippocampus,anterior,posterior]
