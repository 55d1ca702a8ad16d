"""Line sampling, to a fixed size or to a precision. Private."""
