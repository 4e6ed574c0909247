# Make a simulated cohort with planted truth.
#
#   hippoage simulate kind=fc n=150 voxel_mm=4 output=simulated
defaults: [output, _self_]

kind: fc  # fc (connectivity maps), bold (resting-state runs), task (contrast maps) or encoding (task runs)
n: null  # people; null is 150 for fc, 20 for bold, 60 for task, 12 for encoding
voxel_mm: null  # 1 to 16; null is 4 for fc, 6 for bold and task, 12 for encoding; 2 gives the 91x109x91 MNI grid
seed: 0  # picks the people; the anatomy and the planted regions are the same for every seed
effect: 1.0  # scales every age trend; 0 gives a null cohort, where nothing depends on age
cohort: null  # fc, bold: ageing (36 to 90 years, the default) or young (22 to 37)
twins: null  # fc, bold: the share of people who have a twin; null is 0.3
sites: null  # fc, bold: the number of sites; null is 3
orientation: null  # fc, bold: RAS or LAS, the order of voxels in the files; null is RAS, but LAS for layout=hcp
layout: null  # bold: table (the default; for data.table), hcp or fmriprep (for data.root)
runs: null  # bold: runs a person; null is 1
frames: null  # bold: frames a run; null is 150
tr: null  # bold: seconds between frames; null is 2
