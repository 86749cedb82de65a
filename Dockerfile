# Both can be replaced, to pin a digest or to use a mirror. The builder must be Debian-based.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
RUN command -v cmake || (apt-get update && apt-get install -y --no-install-recommends cmake)
WORKDIR /src
COPY . .
# A profile-guided build takes twice as long, and runs a gateway on loopback for its training.
ARG PGO=true
RUN set -eu; \
    if [ "$PGO" = true ]; then \
        rustup component add llvm-tools && scripts/pgo.sh && cp target/pgo/tollgate .; \
    else \
        cargo build --release --locked --bin tollgate && cp target/release/tollgate .; \
    fi

# All that the image holds: the binary, the libraries it links, CA certificates and a user.
RUN set -eu; \
    install -D -s tollgate /out/usr/local/bin/tollgate; \
    for library in $(ldd tollgate | grep -o '/[^ ]*'); do \
        install -D "$library" "/out$library"; \
    done; \
    install -D -m 644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt; \
    install -D -m 644 LICENSE /out/usr/share/doc/tollgate/LICENSE; \
    echo 'tollgate:x:65532:65532::/var/lib/tollgate:/sbin/nologin' > /out/etc/passwd; \
    echo 'tollgate:x:65532:' > /out/etc/group; \
    mkdir -p /out/etc/tollgate /state/tollgate

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/ /
# A volume mounted here takes this owner, so that SQLite can write to it.
COPY --from=build --chown=65532:65532 /state/ /var/lib/
ENV PATH=/usr/local/bin:/usr/bin:/bin TOLLGATE_CONFIG=/etc/tollgate/tollgate.toml
# By number, or Kubernetes cannot verify runAsNonRoot.
USER 65532:65532
EXPOSE 8080 9090
HEALTHCHECK --interval=10s --timeout=3s --start-period=5s CMD ["tollgate", "health"]
ENTRYPOINT ["tollgate"]
CMD ["serve"]
