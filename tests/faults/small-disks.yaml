# Volumes in memory, small enough to fill in a moment.

x-disk: &disk
  driver_opts: {type: tmpfs, device: tmpfs, o: size=512m}

volumes:
  n1-postgres: *disk
  n2-postgres: *disk
  n3-postgres: *disk
  n4-postgres: *disk
  n1-state: *disk
  n2-state: *disk
  n3-state: *disk
  n4-state: *disk
