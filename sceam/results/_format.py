"""The name and version of the format of saved fits and studies.

Users keep these files for years. An entry may be added within a version. A change to the meaning or the name of one
takes a new version, and every earlier version must still load.
"""

FORMAT, VERSION = "sceam-saved", 1
