# A server for a family. Make each password with: openssl rand -base64 24
#   ANN_PASSWORD=… BEN_PASSWORD=… GUEST_PASSWORD=… winnow run server.yaml
x-key: &key
  method: chacha20-ietf-poly1305

inbounds:
  family:
    type: shadowsocks
    listen: ":8388"
    keys:
      - { <<: *key, id: ann, password: "${ANN_PASSWORD}" }
      - { <<: *key, id: ben, password: "${BEN_PASSWORD}" }
      - { <<: *key, id: guest, password: "${GUEST_PASSWORD}", limits: { speed: 10mbit, connections: 100 } }

rules:
  # Mail sent from here would get the server's address listed as a source of spam.
  - { port: [25], use: block }
