table: null  # the cohort table, one row a scan: TSV, CSV, xlsx or xls
sheet: null  # the sheet of a workbook; null finds the one that holds the table
encoding: null  # such as cp1251; null reads UTF-8, UTF-16 and Windows-1252
decimal: null  # point or comma, for numbers such as 1,234 that nothing else settles
images: null  # a pattern in place of image columns, relative to the table: 'fc/{participant_id}_{channel}.nii.gz'
channels: null  # the channels to use, in order, such as [left,right]; null takes them all
where: null  # use only the rows that meet a condition, as in data.where='age >= 40 and site != "B"'
skip_missing: false  # leave out rows whose image does not exist, in place of stopping
columns:  # headers, where they are not the usual ones; none says that there is no such column
  participant_id: null  # the person
  age: null  # age at the scan
  sex: null  # sex
  site: null  # the site
  family_id: null  # relatives share a value, and stay in one fold
  session_id: null  # the visit
  image: null  # a column of image paths
age_unit: null  # years, months, weeks or days; null is years, unless the table says otherwise
sex_codes:  # what the codes mean when sex is coded, as 1/2 or 0/1; never guessed
  female: null  # the code for female
  male: null  # the code for male
mask: null  # a brain mask; null derives one from the images
resample: false  # true brings maps onto one grid (the model's, else the commonest); a number is a voxel size in mm
cache: null  # the folder for cached volumes; null uses the default
