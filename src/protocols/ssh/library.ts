// The only import of ssh2. The build replaces this file with a copy of ssh2 that has no native addon.
import ssh2 from 'ssh2';

export const { Client, Server, utils } = ssh2;
