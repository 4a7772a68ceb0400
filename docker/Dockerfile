# The two must be the same Debian release, so that the binary finds the C library that it was linked with.
ARG DEBIAN_IMAGE=debian:bookworm-slim
ARG RUST_IMAGE=rust:1.95-bookworm

FROM $DEBIAN_IMAGE AS runtime
RUN export DEBIAN_FRONTEND=noninteractive \
    && mkdir /etc/postgresql-common \
    && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.conf \
    && apt-get update \
    && apt-get install --yes --no-install-recommends --option Dpkg::Options::=--force-confold haproxy postgresql \
    && rm -rf /var/lib/apt/lists/* \
    && ln -s /usr/lib/postgresql/*/bin/* /usr/local/bin/ \
    && install --directory --owner postgres --group postgres /etc/pgchorus /run/pgchorus /var/lib/pgchorus
ENV LANG=C.UTF-8 PGHOST=127.0.0.1 PGPORT=6401 PGUSER=postgres
COPY docker/image/ /usr/local/bin/
COPY docs/examples/haproxy.cfg /etc/pgchorus/
USER postgres
EXPOSE 6401
ENTRYPOINT ["run-node"]

FROM runtime AS testbed
USER root
# The harness mounts a tmpfs on /run/pgchorus, which takes the folder's mode but not its owner.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends nftables procps \
    && rm -rf /var/lib/apt/lists/* \
    && chmod 1777 /run/pgchorus
USER postgres

# This comes after the stages that `docker/build --binary` uses, since Docker's classic builder skips no earlier stage.
FROM $RUST_IMAGE AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY sql sql
COPY src src
RUN cargo build --release --locked

FROM runtime
COPY --from=build /build/target/release/pgchorus /usr/local/bin/
