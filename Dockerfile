# See docs/containers.md.
FROM node:22-bookworm AS build
WORKDIR /opt/winnow
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json README.md LICENSE ./
COPY bin bin
COPY native native
COPY panel panel
COPY scripts scripts
COPY src src
COPY types types
# The build only warns when the native core fails. --strict stops an image that would be slow.
RUN npm run build && node native/build.js --strict && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:22-bookworm-slim
WORKDIR /opt/winnow
COPY --from=build /opt/winnow/package.json /opt/winnow/README.md /opt/winnow/LICENSE ./
COPY --from=build /opt/winnow/node_modules node_modules
COPY --from=build /opt/winnow/bin bin
COPY --from=build /opt/winnow/dist dist
COPY --from=build /opt/winnow/native native
RUN ln -s /opt/winnow/bin/winnow.js /usr/local/bin/winnow && install -d -o node -g node -m 700 /var/lib/winnow

# Makes the volume the default data folder, for `docker exec` too.
ENV XDG_STATE_HOME=/var/lib
VOLUME /var/lib/winnow
# The image's user `node`, by number, so that a runtime can see that it is not root.
USER 1000:1000
EXPOSE 8388/tcp 8388/udp
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s \
  CMD ["node", "-e", "fetch('http://127.0.0.1:9091/healthz').then(({ ok }) => process.exit(ok ? 0 : 1))"]
# Flags after the image's name are added to these, and replace one that they repeat.
ENTRYPOINT ["winnow", "serve", "--listen", ":8388", "--admin", ":8443", "--metrics", "127.0.0.1:9091"]
