#include "bridge/credentials.h"

#include <stdio.h>
#include <string.h>

#include "bridge/log.h"

#define SECRET_BYTES 4096U

static bool can_read(const char *option, const char *path)
{
	if (!path || access(path, R_OK) == 0)
		return true;
	bridge_log("cannot read the file of --%s, %s: %s", option, BP_TEXT(path), strerror(errno));
	return false;
}

/* The file's one line, without a byte-order mark or a line ending; NULL after logging. */
static const char *read_secret(char secret[static SECRET_BYTES], const char *path)
{
	FILE *file = fopen(path, "re");
	size_t n = file ? fread(secret, 1, SECRET_BYTES, file) : 0;
	const int error = !file || ferror(file) ? errno : 0;

	if (file)
		(void)fclose(file);
	if (error || n == SECRET_BYTES) {
		bridge_log("cannot read %s: %s", BP_TEXT(path), strerror(error ? error : EFBIG));
		return NULL;
	}
	while (n > 0 && (secret[n - 1] == '\n' || secret[n - 1] == '\r'))
		n--;
	secret[n] = '\0';

	const char *start = n >= 3 && memcmp(secret, "\xef\xbb\xbf", 3) == 0 ? secret + 3 : secret;
	if (start[0] && strcspn(secret, "\r\n") == n)
		return start;
	bridge_log("%s must hold one line of UTF-8, with the secret alone", BP_TEXT(path));
	return NULL;
}

/* libnats puts these into JSON as they are. */
static const char *json_escape(char out[static 6 * SECRET_BYTES], const char *text)
{
	char *end = out;

	for (size_t i = 0; text[i] && i < SECRET_BYTES - 1; i++) {
		if ((uint8_t)text[i] < ' ' || text[i] == '"' || text[i] == '\\')
			end += snprintf(end, sizeof("\\u0000"), "\\u%04x", text[i]);
		else
			*end++ = text[i];
	}
	*end = '\0';
	return out;
}

static bool set_credentials(natsOptions *nats, const struct bridge_options *options)
{
	const char *path = options->token_file ? options->token_file : options->password_file;
	char secret[SECRET_BYTES], escaped[6 * SECRET_BYTES], user[6 * SECRET_BYTES];

	if (options->credentials_file)
		return can_read("credentials", options->credentials_file) &&
		       natsOptions_SetUserCredentialsFromFiles(nats, options->credentials_file,
							       NULL) == NATS_OK;
	if (!path)
		return true;

	const char *text = read_secret(secret, path);
	if (!text)
		return false;
	json_escape(escaped, text);
	return (options->user
			? natsOptions_SetUserInfo(nats, json_escape(user, options->user), escaped)
			: natsOptions_SetToken(nats, escaped)) == NATS_OK;
}

bool bridge_uses_tls(const struct bridge_options *options)
{
	return options->has_tls_url || options->tls_ca_file || options->tls_cert_file;
}

static bool set_tls(natsOptions *nats, const struct bridge_options *options)
{
	natsStatus status = NATS_OK;

	/* libnats 3.4 ignores a URL's scheme, and would send the credentials in the clear. */
	if (!bridge_uses_tls(options))
		return true;
	if (!can_read("tls-ca", options->tls_ca_file) ||
	    !can_read("tls-cert", options->tls_cert_file) ||
	    !can_read("tls-key", options->tls_key_file))
		return false;

	if (options->tls_ca_file)
		status = natsOptions_LoadCATrustedCertificates(nats, options->tls_ca_file);
	if (status == NATS_OK && options->tls_cert_file)
		status = natsOptions_LoadCertificatesChain(nats, options->tls_cert_file,
							   options->tls_key_file);
	if (status == NATS_OK)
		status = natsOptions_SetSecure(nats, true);
	if (status != NATS_OK)
		bridge_log("cannot set up TLS: %s", BRIDGE_CAUSE(status));
	return status == NATS_OK;
}

bool bridge_credentials_set(natsOptions *nats, const struct bridge_options *options)
{
	return set_credentials(nats, options) && set_tls(nats, options);
}
