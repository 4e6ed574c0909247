output: outputs/${command:}  # the folder to write
overwrite: false  # replace a finished run in that folder
