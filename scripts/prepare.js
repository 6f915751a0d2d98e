// Runs before npm packs the checkout or installs from it.
import './setup.js';
import { execSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, realpathSync, unlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { corePath } from '../native/build.js';

// The package carries the core that was just checked. One that another platform left here may be of older sources.
for (const name of existsSync('native/build') ? readdirSync('native/build') : []) {
  if (name.endsWith('.core.node') && name !== basename(corePath)) unlinkSync(join('native/build', name));
}

// To install globally from a git URL, npm runs a second npm in a temporary clone. That one inherits --global, and so
// replaces the package's folder with a link to the clone, which is then deleted. Put an empty folder back.
// Dependencies are bundled for the same reason: the first npm would be unpacking them there at that very moment.
// npm leaves a bundled package's peers out, so package.json names those of @peculiar/x509 itself.
const { _PACOTE_NO_PREPARE_: isGitInstall, npm_config_global, npm_config_install_links } = process.env;
if (isGitInstall && npm_config_global === 'true' && npm_config_install_links !== 'true') {
  const link = join(execSync('npm root --global', { encoding: 'utf8' }).trim(), 'winnow-proxy');
  if (realpathSync(link) === realpathSync('.')) {
    unlinkSync(link);
    mkdirSync(link);
  }
}
