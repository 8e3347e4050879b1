"""Who the kernel is: enrolment, manifests and evidence."""
