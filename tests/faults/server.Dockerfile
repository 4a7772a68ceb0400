# A Debian machine that runs PostgreSQL, and has never seen pgchorus.
ARG DEBIAN_IMAGE
FROM $DEBIAN_IMAGE
ENV LANG=C.UTF-8
RUN export DEBIAN_FRONTEND=noninteractive \
    && apt-get update \
    && apt-get install --yes --no-install-recommends man-db pgbackrest postgresql sudo systemd \
    && rm -rf /var/lib/apt/lists/* /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/docker \
    # These would act on the machine that runs the container.
    && systemctl mask getty.target systemd-binfmt systemd-modules-load systemd-sysctl apt-daily.timer
ENV container=docker
# systemd mounts the container's own control groups where it finds none.
CMD ["sh", "-c", "umount --recursive /sys/fs/cgroup; exec /lib/systemd/systemd"]
