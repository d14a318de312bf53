"""Line searches along quasi-Newton directions: the paper's, and the default one."""
