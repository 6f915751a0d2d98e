// What may be written into a request head. Apart from the schema, since links are checked without it.
export const PATH = /^\/[!"$-~]{0,2047}$/;
export const PATH_ADVICE = 'a path starts with /, and has a space, a # or a letter outside ASCII percent-encoded';
export const HOST = /^[\w.:[\]-]{1,262}$/;
export const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
export const HEADER_VALUE = /^[\t -~]*$/;
export const OWN_HEADER = /^(host|upgrade|connection|sec-websocket-(key|accept|version))$/i;
