# The run image needs a glibc at least as new as the build image's.
ARG BUILD_IMAGE=rust:1-bookworm
ARG RUN_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM ${RUN_IMAGE}
COPY --from=build /installed/bin/flowproof /usr/local/bin/flowproof
RUN install -d -o 65532 -g 65532 -m 700 /var/lib/flowproof
VOLUME /var/lib/flowproof
USER 65532:65532
EXPOSE 6654 9654
ENTRYPOINT ["/usr/local/bin/flowproof"]
CMD ["proxy", "--state-dir", "/var/lib/flowproof"]
