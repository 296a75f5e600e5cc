# The securePrune node:  docker build --tag secureprune .
# docs/docker.md says how to run it.

# Any Debian or Ubuntu image with Rust 1.89 or later will do.
ARG BUILDER=rust:1-bookworm
FROM ${BUILDER} AS build
COPY . /source
RUN /source/run image --files /image

# `./run image` builds from here on, with files that it has gathered on the host.
FROM scratch
COPY --from=build /image/system /
COPY --from=build --chown=1000:1000 /image/data /
ENV HOME=/home/bitcoin PATH=/usr/local/bin:/bin
USER 1000:1000
WORKDIR /home/bitcoin
VOLUME /home/bitcoin/.bitcoin
EXPOSE 18443 18444
HEALTHCHECK --interval=5s --timeout=15s --start-period=5m CMD ["healthcheck"]
ENTRYPOINT ["entrypoint"]
CMD ["-regtest"]
