# Make a simulated cohort with planted truth.
#
#   hippoage simulate kind=fc n=150 voxel_mm=4 output=simulated
#   hippoage simulate patients=0.4 excess_years=5 site_years=3 visits=2 output=clinic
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
patients: null  # fc: the share of people who are patients; adds the columns group (control, patient) and severity
excess_years: null  # fc: how much older the patients' brains are, on average; null is 5, and 0 is a null cohort
excess_per_year: null  # fc: years that their excess grows in each year of follow-up; null is 0
age_imbalance: null  # fc: the log-odds of being a patient for each SD of age; null is 0
site_imbalance: null  # fc: the log-odds of being a patient at the last site, and less that at the first; null is 0
site_years: null  # fc: brains look this much older at the last site, and younger at the first; null is 0
site_offset: null  # fc: the SD of each site's smooth offset, in Fisher z; null is 0.01
visits: null  # fc: scans a person; more than 1 adds the column session_id
interval_years: null  # fc: the time between visits; null is 2
memory: null  # fc: true adds a memory score that follows the decoy region and falls with brain age
