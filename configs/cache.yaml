# Show the volume cache, set its size limit, or clear it. Running jobs keep the volumes that they read.
#
#   hippoage cache limit_gb=100
folder: null  # the cache; null is $HIPPOAGE_CACHE, or else ~/.cache/hippoage
limit_gb: null  # a new limit, which is stored in the cache and applied at once; a new cache has 20
clear: false  # remove every volume that no job is reading
