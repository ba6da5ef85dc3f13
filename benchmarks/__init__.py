"""The asv suite, and the studies that set fastgamp beside its peers.

asv imports every module here, also at older commits and where no peer is installed. So whatever
may be missing is imported inside the function that needs it. Only `internals` imports names that
fastgamp does not document.
"""
