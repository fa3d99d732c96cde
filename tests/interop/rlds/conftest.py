import os

os.environ["NO_GCE_CHECK"] = "true"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

from tensorflow_datasets.core.utils import gcs_utils

# Everything here is local, so tensorflow-datasets must not look for it in the cloud.
gcs_utils._is_gcs_disabled = True
